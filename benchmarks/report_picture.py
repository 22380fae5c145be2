"""Renew the manual's picture of a report, from a run on the demo scan.

python benchmarks/report_picture.py docs/images/report.png

It needs Chromium, and Playwright from the extra `test`.
"""

import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from playwright.sync_api import sync_playwright

from mkrem_adapters.jobs.demo import simulate_demo_scan

COMMAND = [
    *("reconstruct", "prompts.hs", "--guide", "t1.nii.gz", "--mu-map", "mu.nii.gz", "--like", "t1.nii.gz"),
    *("--multiplicative", "efficiencies.hs", "--background", "background.hs", "--fwhm", "4"),
    *("--labels", "dseg.nii.gz", "--no-label-prior", "--reference", "White matter"),
    *("--output", "brain.nii.gz", "--report", "brain.html"),
]
WIDTH = 1300  # pixels


def main(picture: str) -> None:
    with TemporaryDirectory() as folder, sync_playwright() as playwright:
        simulate_demo_scan(seed=0).write(Path(folder))
        subprocess.run([sys.executable, "-m", "mkrem_adapters.cli", *COMMAND], cwd=folder, check=True)
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": WIDTH, "height": 900})
        page.goto(Path(folder, "brain.html").as_uri())
        page.wait_for_selector("#viewer[data-ready]")
        page.get_by_role("button", name="Show finding 1", exact=True).click()
        bottom = page.locator("#findings").evaluate("section => section.offsetTop + section.offsetHeight")
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": bottom + 16}
        page.screenshot(path=picture, full_page=True, clip=clip)


if __name__ == "__main__":
    main(sys.argv[1])


// The tables of findings and regions. This runs after viewer.js, and uses its cursor.
const CURVE_COLOURS = ["#1f5fa8", "#d9480f", "#2b8a3e", "#9c36b5", "#0b7285", "#a67c00", "#c2255c", "#495057"];
const PLOT = { left: 75, right: 660, top: 12, bottom: 275 };
const MOST_IN_LEGEND = 15;

for (const row of document.querySelectorAll("#findings tbody tr")) {
  row.addEventListener("click", async () => {
    await started;
    document.querySelector("#findings [aria-current]")?.removeAttribute("aria-current");
    row.ariaCurrent = "true";
    cursor.splice(0, 3, ...row.dataset.voxel.split(" ").map(Number));
    draw();
    byId("findings").scrollIntoView();
  });
}

function addToChart(tag, attributes, text = "") {
  const element = document.createElementNS(byId("curves").namespaceURI, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  byId("curves").appendChild(element);
}

// Round ticks from zero past all values, and the place of a value between two pixels.
function axisOf(values, from, to) {
  const low = values.reduce((least, value) => Math.min(least, value), 0);
  const span = values.reduce((most, value) => Math.max(most, value), 0) - low || 1;
  const decade = 10 ** Math.floor(Math.log10(span / 7));
  const step = decade * [1, 2, 5, 10].find((multiple) => multiple * decade >= span / 7.001);
  const [first, last] = [Math.floor(low / step), Math.ceil((low + span) / step)];
  return {
    ticks: Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step),
    place: (value) => from + ((to - from) * (value / step - first)) / (last - first),
  };
}

function drawCurves({ times, across, up }, regions) {
  const pointsOf = ({ means, deviations }) =>
    times.map((time, frame) => [time, means[frame], deviations[frame] ?? 0]).filter(([, mean]) => mean !== null);
  const x = axisOf(times, PLOT.left, PLOT.right);
  const y = axisOf(regions.flatMap(pointsOf).flatMap(([, mean, sd]) => [mean - sd, mean + sd]), PLOT.bottom, PLOT.top);
  const centred = { "text-anchor": "middle" };
  byId("curves").replaceChildren();
  for (const tick of y.ticks) {
    addToChart("path", { d: `M${PLOT.left},${y.place(tick)}H${PLOT.right}`, stroke: "#e2e5ea" });
    addToChart("text", { x: PLOT.left - 6, y: y.place(tick) + 4, "text-anchor": "end" }, rounded(tick));
  }
  for (const tick of x.ticks) addToChart("text", { x: x.place(tick), y: PLOT.bottom + 18, ...centred }, rounded(tick));
  addToChart("text", { x: (PLOT.left + PLOT.right) / 2, y: PLOT.bottom + 38, ...centred }, across);
  addToChart("text", { transform: `translate(14,${(PLOT.top + PLOT.bottom) / 2}) rotate(-90)`, ...centred }, up);
  regions.forEach((region, index) => {
    const colour = CURVE_COLOURS[index % CURVE_COLOURS.length];
    const points = pointsOf(region).map(([time, mean]) => [x.place(time), y.place(mean)]);
    const bars = pointsOf(region).map(([time, mean, sd]) => `M${x.place(time)},${y.place(mean - sd)}V${y.place(mean + sd)}`);
    addToChart("polyline", { points: points.join(" "), fill: "none", stroke: colour, "stroke-width": 1.5 });
    addToChart("path", { d: bars.join(""), stroke: colour });
    for (const [cx, cy] of points) addToChart("circle", { cx, cy, r: 2.2, fill: colour });
    if (index < MOST_IN_LEGEND) addToChart("text", { x: PLOT.right + 16, y: PLOT.top + 8 + 18 * index, fill: colour }, region.name);
  });
}

if (byId("region-data")) {
  const { rows: regions, curves } = JSON.parse(byId("region-data").textContent);
  const lines = [...document.querySelectorAll("#regions tbody tr")];
  const showCurves = () => drawCurves(curves, regions.filter((_, index) => lines[index].querySelector("input").checked));
  const showFrame = () => {
    const frame = Math.min(byId("frame").valueAsNumber, curves.times.length - 1);
    byId("regions-frame").value = `${frame + 1} of ${curves.times.length}`;
    lines.forEach((line, index) => {
      line.querySelectorAll(".value").forEach((cell, column) => (cell.textContent = regions[index].cells[frame][column]));
    });
  };
  byId("regions").addEventListener("input", showCurves);
  byId("frame").addEventListener("input", showFrame);
  showCurves();
  showFrame();
}

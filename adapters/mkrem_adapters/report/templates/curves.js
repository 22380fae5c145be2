
// The regions' curves over time, and the kinetic model's fit to each.
const CURVE_COLOURS = ["#1f5fa8", "#d9480f", "#2b8a3e", "#9c36b5", "#0b7285", "#a67c00", "#c2255c", "#495057"];
const curves = JSON.parse(byId("curve-data").textContent);

function addShape(chart, tag, attributes, text = "") {
  const element = chart.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

// About `count` round ticks from zero, and the place of a value between two pixels.
function axisOf(values, count, from, to) {
  const low = values.reduce((least, value) => Math.min(least, value), 0);
  const span = 1.04 * (values.reduce((most, value) => Math.max(most, value), 0) - low) || 1;
  const decade = 10 ** Math.floor(Math.log10(span / count));
  const step = decade * [1, 2, 5, 10].find((multiple) => multiple * decade >= span / count / 1.001);
  const [first, last] = [Math.ceil(low / step), Math.floor((low + span) / step)];
  return {
    ticks: Array.from({ length: last - first + 1 }, (_, index) => (first + index) * step),
    place: (value) => from + ((to - from) * (value - low)) / span,
  };
}

const pointsOf = ({ times, deviations }, values = []) =>
  times.map((time, frame) => [time, values[frame], deviations?.[frame] ?? 0]).filter(([, value]) => value != null);

// Points are measured. The line is the model's, or joins the points if the run had no model.
function drawChart(chart, regions, [width, height], hasTitles) {
  const [left, right, top, bottom] = [hasTitles ? 68 : 46, width - 10, 8, height - (hasTitles ? 44 : 20)];
  const values = regions.flatMap((region) => [
    ...pointsOf(region, region.means).flatMap(([, mean, sd]) => [mean - sd, mean + sd]),
    ...pointsOf(region, region.fitted).map(([, value]) => value),
  ]);
  const x = axisOf(regions.flatMap((region) => region.times), width / 45, left, right);
  const y = axisOf(values, height / 30, bottom, top);
  const write = (attributes, text) => addShape(chart, "text", { "text-anchor": "middle", ...attributes }, text);
  chart.replaceChildren();
  chart.setAttribute("viewBox", `0 0 ${width} ${height}`);
  for (const tick of y.ticks) {
    addShape(chart, "path", { d: `M${left},${y.place(tick)}H${right}`, stroke: "#e2e5ea" });
    write({ x: left - 5, y: y.place(tick) + 4, "text-anchor": "end" }, rounded(tick));
  }
  for (const tick of x.ticks) write({ x: x.place(tick), y: bottom + 16 }, rounded(tick));
  if (hasTitles) {
    write({ x: (left + right) / 2, y: bottom + 38 }, curves.across);
    write({ transform: `translate(12,${(top + bottom) / 2}) rotate(-90)` }, curves.up);
  }
  regions.forEach((region, index) => {
    const colour = CURVE_COLOURS[index % CURVE_COLOURS.length];
    const line = pointsOf(region, curves.fits.length ? region.fitted : region.means);
    const points = line.map(([time, value]) => [x.place(time), y.place(value)]).join(" ");
    const stroke = region.fitted && !hasTitles ? CURVE_COLOURS[1] : colour;
    addShape(chart, "polyline", { points, fill: "none", stroke, "stroke-width": 1.5 });
    for (const [time, mean, sd] of pointsOf(region, region.means)) {
      const cx = x.place(time);
      if (sd) addShape(chart, "path", { d: `M${cx},${y.place(mean - sd)}V${y.place(mean + sd)}`, stroke: colour });
      addShape(chart, "circle", { cx, cy: y.place(mean), r: 2.2, fill: colour });
    }
  });
}

function drawTickedCurves() {
  const ticked = all("#regions tbody :checked").map((box) => Number(box.value));
  const regions = curves.regions.filter((_, index) => ticked.includes(index));
  drawChart(byId("curves"), regions, [clamp(byId("regions").clientWidth, 280, 760), 300], true);
  byId("legend").replaceChildren();
  regions.forEach(({ name, outcome }, index) => {
    const entry = add(byId("legend"), "li", { textContent: outcome ? `${name}: ${outcome}` : name });
    entry.style.color = CURVE_COLOURS[index % CURVE_COLOURS.length];
  });
}

for (const region of curves.fits.length ? curves.fits : curves.regions) {
  const figure = add(byId("small-curves"), "figure");
  const caption = add(figure, "figcaption");
  add(caption, "strong", { textContent: region.name });
  add(caption, "span", { textContent: region.outcome ?? "" });
  drawChart(addShape(figure, "svg", { role: "img", "aria-label": `Chart of ${region.name}` }), [region], [220, 130], false);
}

if (curves.regions.length) {
  byId("regions").querySelector("tbody").addEventListener("input", drawTickedCurves);
  addEventListener("resize", drawTickedCurves);
  drawTickedCurves();
}


// The viewer. The images' axes rise to the right, front and top. Each plane shows both of its axes falling,
// so the patient's right is at the left, as radiologists have it.
const PLANES = [
  { name: "Sagittal", across: 1, down: 2, sides: { left: "A", right: "P", top: "S" } },
  { name: "Coronal", across: 0, down: 2, sides: { left: "R", right: "L", top: "S" } },
  { name: "Axial", across: 0, down: 1, sides: { left: "R", right: "L", top: "A" } },
];
const TALLEST = 820; // pixels, of one image's planes together
const WIDEST = 560;
const WHEEL_STEP = 40; // of a wheel's travel for each slice, as a touchpad sends many small ones

const images = JSON.parse(byId("viewer-data").textContent);
const { shape, voxelSize, palettes } = images;
const withRole = (...roles) => roles.flatMap((role) => images.layers.filter((layer) => layer.role === role));
const [result] = withRole("result");
const [labels] = withRole("labels");
const overlays = withRole("result", "reference", "map", "mu", "labels");
const bases = withRole("guide", "mu", "labels");
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const rounded = (value) => String(Number(value.toPrecision(3)));
// As Python rounds the places in the table of findings.
const millimetres = new Intl.NumberFormat("en", {
  minimumFractionDigits: 1, maximumFractionDigits: 1, roundingMode: "halfEven", signDisplay: "negative", useGrouping: false,
});
const extent = (axis) => shape[axis] * voxelSize[axis];

const cursor = [...images.centre];
const focus = [...cursor]; // the middle of a zoomed view; it stays where it is while the crosshair is dragged
const typedWindows = new Map();

// Values

const HALF_FLOATS = Float32Array.from({ length: 65536 }, (_, code) => {
  const [sign, exponent, fraction] = [code >> 15 ? -1 : 1, (code >> 10) & 31, (code & 1023) / 1024];
  return exponent === 31 ? NaN : sign * (exponent ? 1 + fraction : 2 * fraction) * 2 ** (exponent - 15);
});

async function unpack(frame) {
  const text = atob(frame.codes);
  const packed = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) packed[index] = text.charCodeAt(index);
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  frame.codes = new Uint8Array(await new Response(stream).arrayBuffer());
}

const frameOf = (layer) => layer.data[Math.min(byId("frame").valueAsNumber, layer.data.length - 1)];
const stridesOf = (layer) => [layer.shape[1] * layer.shape[2], layer.shape[2], 1];
// A large layer holds only every few of the viewer's planes.
const planeOf = (layer, axis) => Math.min(Math.round(cursor[axis] / layer.steps[axis]), layer.shape[axis] - 1);
const voxelOf = (layer) => stridesOf(layer).reduce((sum, stride, axis) => sum + stride * planeOf(layer, axis), 0);

function valueAt({ codes, scale }, voxel) {
  const code = 256 * codes[voxel] + codes[codes.length / 2 + voxel];
  return scale ? scale * HALF_FLOATS[code] : code;
}

function readoutOf(layer) {
  const value = valueAt(frameOf(layer), voxelOf(layer));
  if (layer === labels) return labels.names[value];
  const isExact = cursor.every((index, axis) => index % layer.steps[axis] === 0);
  return Number.isNaN(value) ? "no value" : `${isExact ? "" : "≈ "}${rounded(value)} ${layer.units}`.trim();
}

// Colours

const GREYS = Array.from({ length: 256 }, (_, shade) => [shade, shade, shade]);
const BLACK = GREYS[0];
const windowOwner = (layer) => (["reference", "component"].includes(layer.role) ? result : layer);
const paletteOf = (layer) => ({ result: palettes.inferno, map: palettes.viridis, labels: regionColours })[windowOwner(layer).role] ?? GREYS;

function windowOf(layer) {
  const owner = windowOwner(layer);
  const [low, high] = frameOf(owner).window;
  return typedWindows.get(owner) ?? [low, owner === result ? high * 2 ** byId("top").valueAsNumber : high];
}

// Steps of the golden angle give neighbouring regions very different hues.
const regionColours = labels?.regions.map((label, place) =>
  label ? [0, 2.1, 4.2].map((phase) => 150 + 95 * Math.cos(2.4 * place + phase)) : BLACK,
);

function colourScale(layer, palette) {
  if (layer === labels) return (place) => (palette === GREYS ? GREYS[Math.round(regionColours[place][0])] : regionColours[place]);
  const [low, high] = windowOf(layer);
  const marksNegatives = windowOwner(layer) === result && low >= 0;
  return (value) => {
    if (value < 0 && marksNegatives) return [0, (-153 * value) / high, (-255 * value) / high];
    return palette[Math.round(255 * clamp((value - low) / (high - low), 0, 1))] ?? BLACK;
  };
}

// Panels

// From the viewer's voxels to a panel's shares, along one axis: share = offset + slope * voxel.
function viewAlong(axis) {
  const span = shape[axis] / 2 ** byId("zoom").valueAsNumber;
  const middle = clamp(focus[axis], (span - 1) / 2, shape[axis] - (span + 1) / 2);
  return { offset: 0.5 + middle / span, slope: -1 / span };
}

function eachVoxel(layer, axis, visit) {
  const { across, down } = PLANES[axis];
  const [strides, frame] = [stridesOf(layer), frameOf(layer)];
  const first = planeOf(layer, axis) * strides[axis];
  const at = (column, row) => valueAt(frame, first + column * strides[across] + row * strides[down]);
  for (let row = 0; row < layer.shape[down]; row++) {
    for (let column = 0; column < layer.shape[across]; column++) visit(column, row, at);
  }
}

function paintLayer(context, axis, layer, palette) {
  const { across, down } = PLANES[axis];
  const [width, height, x, y] = [layer.shape[across], layer.shape[down], layer.steps[across], layer.steps[down]];
  const [picture, colourOf] = [new ImageData(width, height), colourScale(layer, palette)];
  const bytes = picture.data.fill(255);
  eachVoxel(layer, axis, (column, row, at) => {
    const colour = colourOf(at(column, row));
    for (let channel = 0; channel < 3; channel++) bytes[4 * (row * width + column) + channel] = colour[channel];
  });
  const canvas = new OffscreenCanvas(width, height);
  canvas.getContext("2d").putImageData(picture, 0, 0);
  context.imageSmoothingEnabled = byId("smooth").checked && layer !== labels;
  context.drawImage(canvas, -x / 2, -y / 2, width * x, height * y);
}

function outlinesIn(axis) {
  const path = new Path2D();
  eachVoxel(labels, axis, (column, row, at) => {
    if (column && at(column, row) !== at(column - 1, row)) path.rect(column - 0.5, row - 0.5, 0, 1);
    if (row && at(column, row) !== at(column, row - 1)) path.rect(column - 0.5, row - 0.5, 1, 0);
  });
  return path;
}

function paint(panel, axis, layer, outlines) {
  const { across, down } = PLANES[axis];
  const [x, y, canvas] = [viewAlong(across), viewAlong(down), panel.firstChild];
  const sharpness = Math.max(devicePixelRatio, 2); // enough for print
  const width = (canvas.width = sharpness * panel.clientWidth);
  const height = (canvas.height = sharpness * panel.clientHeight);
  const context = canvas.getContext("2d");
  const toPixels = new DOMMatrix([width * x.slope, 0, 0, height * y.slope, width * x.offset, height * y.offset]);
  context.setTransform(toPixels);
  if (layer) paintLayer(context, axis, layer, paletteOf(layer));
  else {
    const overlay = overlays[byId("overlay").selectedIndex];
    paintLayer(context, axis, bases[byId("base").selectedIndex], GREYS);
    context.globalAlpha = byId("opacity").valueAsNumber;
    paintLayer(context, axis, overlay, overlay.role === "map" ? palettes.viridis : palettes.inferno);
  }
  context.resetTransform();
  const lines = new Path2D();
  if (outlines) lines.addPath(outlines, toPixels);
  if (byId("crosshair").checked) {
    const point = toPixels.transformPoint({ x: cursor[across], y: cursor[down] });
    const gap = 8 * sharpness; // so that the crosshair hides no lesion
    const [u, v] = [point.x, point.y];
    lines.addPath(new Path2D(`M${u - gap},${v}H0M${u + gap},${v}H${width}M${u},${v - gap}V0M${u},${v + gap}V${height}`));
  }
  Object.assign(context, { globalAlpha: 0.6, strokeStyle: "#7dd3fc", lineWidth: 0.8 * sharpness });
  context.stroke(lines);
}

function addPanel(card, axis) {
  const { name, across, down, sides } = PLANES[axis];
  const panel = add(card.planes, "div", { className: "panel", role: "img" });
  panel.ariaLabel = `${card.name}, ${name.toLowerCase()}`;
  panel.style.setProperty("--ratio", extent(across) / extent(down));
  add(panel, "canvas");
  for (const [className, textContent] of Object.entries(images.affine ? sides : {})) add(panel, "b", { className, textContent });

  const moveCrosshair = (event) => {
    const box = panel.getBoundingClientRect();
    const shares = { [across]: (event.clientX - box.left) / box.width, [down]: (event.clientY - box.top) / box.height };
    for (const each of [across, down]) {
      const { offset, slope } = viewAlong(each);
      cursor[each] = clamp(Math.round((shares[each] - offset) / slope), 0, shape[each] - 1);
    }
    draw();
  };
  // A finger that drags scrolls the page, so only its tap counts.
  const drag = (event) => event.pointerType !== "touch" && event.buttons === 1 && moveCrosshair(event);
  for (const type of ["pointerdown", "pointermove"]) panel.addEventListener(type, drag);
  panel.addEventListener("click", moveCrosshair);

  let travel = 0;
  const scroll = (event) => {
    event.preventDefault();
    travel += event.deltaMode ? Math.sign(event.deltaY) * WHEEL_STEP : event.deltaY;
    if (Math.abs(travel) < WHEEL_STEP) return;
    const step = -Math.sign(travel);
    travel = 0;
    if (event.ctrlKey) byId("zoom").stepUp(step);
    else cursor[axis] = clamp(cursor[axis] + step, 0, shape[axis] - 1);
    for (const each of event.ctrlKey ? [0, 1, 2] : [axis]) focus[each] = cursor[each];
    draw();
  };
  panel.addEventListener("wheel", scroll, { passive: false });
  return { axis, panel };
}

// Cards: each image with its name, its value at the crosshair, its planes and its window

function addWindow(parent, layer) {
  const end = (name) => add(parent, "input", { type: "number", step: "any", ariaLabel: `${name} of the window, ${layer.name}` });
  const ends = [end("Bottom")];
  const stops = paletteOf(layer).filter((_, shade) => shade % 15 === 0);
  add(parent, "span").style.background = `linear-gradient(to right, ${stops.map((colour) => `rgb(${colour})`)})`;
  ends.push(end("Top"));
  parent.addEventListener("input", () => {
    const [low, high] = ends.map((input) => input.valueAsNumber);
    if (high > low) typedWindows.set(windowOwner(layer), [low, high]);
    else if (ends.some((input) => !input.value)) typedWindows.delete(windowOwner(layer));
  });
  parent.addEventListener("focusout", () => setTimeout(draw));
  return ends;
}

// The fusion has no layer of its own.
function addCard(layer) {
  const name = layer?.name ?? "Fused";
  const element = add(byId("panels"), "div", { className: "card" });
  const heading = add(element, "div", { className: "heading" });
  add(heading, "strong", { textContent: name });
  const card = { name, layer, element, readout: add(heading, "output"), planes: add(element, "div", { className: "planes" }) };
  card.panels = images.planes.map((axis) => addPanel(card, axis));
  card.ends = layer && layer !== labels ? addWindow(add(element, "div", { className: "window" }), layer) : [];
  const isAside = layer?.role === "mu" || withRole("map").indexOf(layer) > 0 || (layer && layer === labels && bases[0] !== labels);
  const chip = add(byId("shown"), "label");
  card.toggle = add(chip, "input", { type: "checkbox", checked: !isAside });
  chip.append(name);
  return card;
}

function addSlider(axis) {
  const label = add(byId("sliders"), "label", { className: "slider" });
  add(label, "span", { textContent: images.affine ? PLANES[axis].name : "Slice" });
  const slider = add(label, "input", { type: "range", id: `slice-${axis}`, min: 0, max: shape[axis] - 1 });
  slider.addEventListener("input", () => (focus[axis] = cursor[axis] = slider.valueAsNumber));
  add(label, "output");
  byId("planes").add(new Option(PLANES[axis].name, axis));
}

const cards = [
  ...withRole("reference", "result", "guide"),
  ...(bases.length ? [null] : []),
  ...withRole("component", "map", "noise", "mu", "labels"),
].map(addCard);

function draw() {
  const axes = byId("planes").value ? [Number(byId("planes").value)] : images.planes;
  const shown = cards.filter((card) => card.toggle.checked);
  const height = axes.reduce((sum, axis) => sum + extent(PLANES[axis].down) / extent(PLANES[axis].across), 0);
  byId("panels").className = shown.length < 3 && axes.length > 1 ? "in-rows" : "";
  byId("panels").style.setProperty("--count", shown.length);
  byId("panels").style.setProperty("--width", `${clamp(TALLEST / height, 170, WIDEST)}px`);
  for (const card of cards) {
    card.element.hidden = !shown.includes(card);
    for (const { axis, panel } of card.panels) panel.hidden = !axes.includes(axis);
  }
  writeNumbers();
  for (const axis of axes) {
    const outlines = byId("outlines").checked && outlinesIn(axis);
    for (const { layer, panels } of shown) paint(panels.find((each) => each.axis === axis).panel, axis, layer, outlines);
  }
}

function writeNumbers() {
  for (const { layer, readout, ends } of cards) {
    readout.value = layer ? readoutOf(layer) : `${byId("overlay").value} on ${byId("base").value}`;
    ends.forEach((input, end) => {
      if (input === document.activeElement) return;
      input.value = typedWindows.get(windowOwner(layer))?.[end] ?? rounded(windowOf(layer)[end]);
    });
  }
  for (const axis of images.planes) {
    byId(`slice-${axis}`).value = cursor[axis];
    byId(`slice-${axis}`).nextSibling.value = `${cursor[axis] + 1} of ${shape[axis]}`;
  }
  const position = images.affine?.map((row) => cursor.reduce((sum, index, axis) => sum + index * row[axis], row[3]));
  const place = position?.map(millimetres.format).join(", ");
  byId("status").textContent = place ? `Crosshair at RAS ${place} mm` : "The image has no patient position.";
  byId("region").textContent = labels ? readoutOf(labels) : "";
}

// The viewer and the table of regions have a slider each, and always show one frame.
function showFrame(frame) {
  const times = images.times[frame]?.map((time) => Number(time.toFixed(1)));
  for (const label of all(".frame")) {
    label.querySelector("input").value = frame;
    label.querySelector("output").value = `${frame + 1} of ${result.data.length}` + (times ? `, ${times.join(" to ")} s` : "");
  }
  for (const row of all("tr[data-cells]")) {
    const cells = JSON.parse(row.dataset.cells);
    all(".value", row).forEach((cell, column) => (cell.textContent = (cells[frame] ?? cells.at(-1))[column]));
  }
  all("#regions table").forEach(sortTable);
  draw();
}

// The region's voxel that is nearest to its centre, which may itself lie outside it.
function voxelIn(label) {
  const [place, strides, voxels] = [labels.regions.indexOf(label), stridesOf(labels), []];
  for (let voxel = 0; voxel < shape[0] * strides[0]; voxel++) {
    if (valueAt(labels.data[0], voxel) === place) voxels.push(voxel);
  }
  const indexOf = (voxel, axis) => Math.floor(voxel / strides[axis]) % shape[axis];
  const centre = shape.map((_, axis) => voxels.reduce((sum, voxel) => sum + indexOf(voxel, axis), 0) / voxels.length);
  const distance = (voxel) => centre.reduce((sum, middle, axis) => sum + ((indexOf(voxel, axis) - middle) * voxelSize[axis]) ** 2, 0);
  const nearest = voxels.reduce((best, voxel) => (distance(voxel) < distance(best) ? voxel : best));
  return shape.map((_, axis) => indexOf(nearest, axis));
}

function showRow(row) {
  for (const each of all("tr[aria-current]")) each.removeAttribute("aria-current");
  row.setAttribute("aria-current", "true");
  const voxel = row.dataset.voxel?.split(" ").map(Number) ?? voxelIn(Number(row.dataset.label));
  for (const point of [cursor, focus]) point.splice(0, 3, ...voxel);
  draw();
  byId("stage").scrollIntoView();
}

async function startViewer() {
  await Promise.all(images.layers.flatMap((layer) => layer.data.map(unpack)));
  images.planes.forEach(addSlider);
  for (const layer of overlays) byId("overlay").add(new Option(layer.name));
  for (const layer of bases) byId("base").add(new Option(layer.name));
  byId("fusion").hidden = !bases.length;
  byId("planes").parentElement.hidden = images.planes.length < 2 || !images.affine;
  byId("zoom").addEventListener("input", () => focus.splice(0, 3, ...cursor));
  byId("top").addEventListener("input", () => typedWindows.delete(result));
  byId("viewer").addEventListener("input", (event) => event.target.id === "frame" || draw());
  for (const slider of all(".frame input")) slider.addEventListener("input", () => showFrame(slider.valueAsNumber));
  for (const row of all("tr[data-voxel], tr[data-label]")) {
    row.addEventListener("click", (event) => event.target.closest("td")?.querySelector("input") || showRow(row));
  }
  addEventListener("resize", draw);
  showFrame(byId("frame").valueAsNumber);
  byId("viewer").dataset.ready = "true";
}

startViewer();

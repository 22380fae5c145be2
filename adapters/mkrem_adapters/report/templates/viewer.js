"use strict";
// The images' axes rise to the right, front and top. Each plane shows both of its axes falling,
// so the patient's right is at the left, as radiologists have it.
const PLANES = [
  { name: "Sagittal", across: 1, down: 2, left: "A", top: "S" },
  { name: "Coronal", across: 0, down: 2, left: "R", top: "S" },
  { name: "Axial", across: 0, down: 1, left: "R", top: "A" },
];
const TALLEST = 420; // pixels

const byId = (id) => document.getElementById(id);
const images = JSON.parse(byId("viewer-data").textContent);
const { shape, voxelSize, palette } = images;
const strides = [shape[1] * shape[2], shape[2], 1];
const cursor = [...images.centre];
const withRole = (role) => images.layers.filter((layer) => layer.role === role);
const [result] = withRole("result");
const guides = [...withRole("guide"), ...withRole("labels")];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const rounded = (value) => String(Number(value.toPrecision(3)));

function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

async function unpack(frame) {
  const text = atob(frame.codes);
  const packed = new Uint8Array(text.length).map((_, index) => text.charCodeAt(index));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = bytes.length / 2;
  frame.codes = new Uint16Array(count).map((_, index) => 256 * bytes[index] + bytes[count + index]);
}

const frameOf = (layer) => layer.frames[Math.min(byId("frame").valueAsNumber, layer.frames.length - 1)];
const valueAt = (frame, voxel) => frame.low + frame.step * frame.codes[voxel];
const scaleTop = () => frameOf(result).top * 2 ** byId("top").valueAsNumber;

// A painter gives the colour of a voxel.
function painterOf(layer) {
  const frame = frameOf(layer);
  const isGrey = ["guide", "noise", "labels"].includes(layer.role);
  const [bottom, top] = isGrey ? [frame.bottom, frame.top] : [0, scaleTop()];
  return (voxel) => {
    const shade = Math.round(255 * clamp((valueAt(frame, voxel) - bottom) / (top - bottom), -1, 1));
    if (isGrey) return [shade, shade, shade];
    return shade < 0 ? [0, -0.6 * shade, -shade] : palette[shade];
  };
}

function fusedPainter() {
  const [pet, guide] = [result, guides[byId("guide").selectedIndex]].map(painterOf);
  const opacity = byId("opacity").valueAsNumber;
  return (voxel) => {
    const grey = Math.max(guide(voxel)[0], 0);
    return pet(voxel).map((channel) => opacity * channel + (1 - opacity) * grey);
  };
}

const columnOf = (layer) => ({ name: layer.name, layer, painter: () => painterOf(layer) });
const columns = [
  ...[...withRole("reference"), result, ...guides].map(columnOf),
  ...(guides.length ? [{ name: "Fused", painter: fusedPainter }] : []),
  ...[...withRole("component"), ...withRole("noise")].map(columnOf),
];
const rows = [];

function addRow(axis) {
  const { name, across, down, left, top } = PLANES[axis];
  const label = add(byId("panels"), "label", { className: "slice" });
  add(label, "span", { textContent: images.affine ? name : "Slice" });
  const slider = add(label, "input", { type: "range", id: `slice-${axis}`, min: 0, max: shape[axis] - 1 });
  slider.addEventListener("input", () => (cursor[axis] = slider.valueAsNumber));
  const panels = columns.map((column) => {
    const panel = add(byId("panels"), "div", { className: "panel", role: "img" });
    panel.ariaLabel = `${column.name}, ${name.toLowerCase()}`;
    panel.style.aspectRatio = (shape[across] * voxelSize[across]) / (shape[down] * voxelSize[down]);
    add(panel, "canvas", { width: shape[across], height: shape[down] });
    for (const className of ["across", "down"]) add(panel, "i", { className });
    if (images.affine && column === columns[0]) {
      add(panel, "b", { className: "left", textContent: left });
      add(panel, "b", { className: "top", textContent: top });
    }
    const point = (event) => {
      if (event.buttons !== 1) return;
      const box = panel.getBoundingClientRect();
      const voxel = (share, size) => clamp(Math.floor((1 - share) * size), 0, size - 1);
      cursor[across] = voxel((event.clientX - box.left) / box.width, shape[across]);
      cursor[down] = voxel((event.clientY - box.top) / box.height, shape[down]);
      draw();
    };
    for (const type of ["pointerdown", "pointermove"]) panel.addEventListener(type, point);
    return panel;
  });
  rows.push({ axis, slider, panels, number: add(label, "output") });
}

function paint(canvas, axis, painter) {
  const { across, down } = PLANES[axis];
  const picture = new ImageData(canvas.width, canvas.height);
  let at = 0;
  for (let row = shape[down] - 1; row >= 0; row--) {
    for (let column = shape[across] - 1; column >= 0; column--, at += 4) {
      picture.data.set(painter(cursor[axis] * strides[axis] + row * strides[down] + column * strides[across]), at);
      picture.data[at + 3] = 255;
    }
  }
  canvas.getContext("2d").putImageData(picture, 0, 0);
}

function draw() {
  const painters = columns.map((column) => column.painter());
  const percent = (axis) => `${100 * (1 - (cursor[axis] + 0.5) / shape[axis])}%`;
  for (const { axis, slider, panels, number } of rows) {
    slider.value = cursor[axis];
    number.value = `${cursor[axis] + 1} of ${shape[axis]}`;
    panels.forEach((panel, index) => {
      paint(panel.firstChild, axis, painters[index]);
      panel.style.setProperty("--x", percent(PLANES[axis].across));
      panel.style.setProperty("--y", percent(PLANES[axis].down));
    });
  }
  byId("panels").className = byId("crosshair").checked ? "" : "plain";
  writeNumbers();
}

function writeNumbers() {
  const dot = (weights) => cursor.reduce((sum, index, axis) => sum + index * weights[axis], 0);
  for (const { layer, readout } of columns) {
    if (layer && layer.role !== "labels") readout.value = rounded(valueAt(frameOf(layer), dot(strides)));
  }
  const frame = byId("frame").valueAsNumber;
  const times = images.times[frame]?.map((time) => Number(time.toFixed(1)));
  byId("frame-value").value = `${frame + 1} of ${result.frames.length}` + (times ? `, ${times.join(" to ")} s` : "");
  byId("top-value").value = `${rounded(scaleTop())} ${images.units}`;
  const position = images.affine?.map((row) => (dot(row) + row[3]).toFixed(1)).join(", ");
  byId("status").textContent = position ? `Crosshair at RAS ${position} mm` : "The image has no patient position.";
}

async function start() {
  await Promise.all(images.layers.flatMap((layer) => layer.frames.map(unpack)));
  const axes = byId("viewer").dataset.planes.split(" ").map(Number);
  const extent = (axis) => shape[axis] * voxelSize[axis];
  const narrowest = Math.min(1, ...axes.map((axis) => extent(PLANES[axis].across) / extent(PLANES[axis].down)));
  const width = Math.max(TALLEST * narrowest, 160);
  byId("panels").style.gridTemplateColumns = `repeat(${columns.length}, minmax(90px, ${width}px))`;
  for (const column of columns) {
    const heading = add(byId("panels"), "div", { className: "heading" });
    add(heading, "strong", { textContent: column.name });
    column.readout = add(heading, "output");
  }
  axes.forEach(addRow);
  const bar = new ImageData(Uint8ClampedArray.from(palette.flatMap((colour) => [...colour, 255])), palette.length);
  byId("palette").getContext("2d").putImageData(bar, 0, 0);
  byId("viewer").addEventListener("input", draw);
  draw();
  byId("viewer").dataset.ready = "true";
}

const started = start();

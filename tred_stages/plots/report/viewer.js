// Draws the events of the report in an orthographic view that can be rotated and zoomed.
"use strict";
const byId = (id) => document.getElementById(id);
const { scenes, palette, trueColour } = JSON.parse(byId("data").textContent);
const canvas = byId("view");
const pen = canvas.getContext("2d");
const camera = {};
let scene, centre, radius;

function choose() {
  scene = scenes[byId("event").selectedIndex];
  const ends = [0, 1, 2].map((axis) => {
    const values = scene.hits.map((hit) => hit[axis]);
    return [Math.min(...values), Math.max(...values)];
  });
  centre = ends.map(([low, high]) => (low + high) / 2);
  radius = Math.max(5, Math.hypot(...ends.map(([low, high]) => high - low)) / 2);
  [byId("low").textContent, byId("high").textContent] = scene.range;
  byId("particles").replaceChildren(...scene.particles.flatMap(legendEntry));
  Object.assign(camera, { yaw: 1.1, pitch: 0.35, zoom: 0.85 });
  draw();
}

function legendEntry([name, colour]) {
  const dot = Object.assign(document.createElement("span"), { textContent: " ● " });
  dot.style.color = colour;
  return [dot, name];
}

// A direction in the detector as [right, down] on the screen.
function turn([x, y, z]) {
  const right = x * Math.cos(camera.yaw) + z * Math.sin(camera.yaw);
  const near = z * Math.cos(camera.yaw) - x * Math.sin(camera.yaw);
  return [right, near * Math.sin(camera.pitch) - y * Math.cos(camera.pitch)];
}

function stroke(lines, colour, width) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width });
  pen.beginPath();
  for (const [start, end] of lines) {
    pen.moveTo(...start);
    pen.lineTo(...end);
  }
  pen.stroke();
}

function draw() {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  const scale = (camera.zoom * Math.min(width, height)) / (2 * radius);
  const place = (point) => {
    const [right, down] = turn(centre.map((middle, axis) => point[axis] - middle));
    return [width / 2 + right * scale, height / 2 + down * scale];
  };

  stroke(scene.outlines.map((line) => line.map(place)), "#b8bec5", 1);
  if (byId("truth").checked) {
    stroke(scene.segments.map((line) => line.map(place)), trueColour, 1);
  }
  const byParticle = byId("by-particle").checked;
  byId("particles").hidden = !byParticle;
  byId("charges").hidden = byParticle;
  const [low, high] = scene.range;
  const size = Math.max(3, 0.35 * scale);
  for (const hit of scene.hits) {
    const shade = Math.min(1, Math.max(0, (hit[3] - low) / (high - low)));
    const [x, y] = place(hit);
    const ofCharge = palette[Math.round(shade * (palette.length - 1))];
    pen.fillStyle = byParticle ? scene.particles[hit[4]][1] : ofCharge;
    pen.fillRect(x - size / 2, y - size / 2, size, size);
  }
  drawAxes([110, height - 90], scale);
}

// The three axes, each as long as a round number of centimetres.
function drawAxes(origin, scale) {
  const power = 10 ** Math.floor(Math.log10(60 / scale));
  const length = [5, 2, 1].map((step) => step * power).find((cm) => cm * scale <= 60) ?? power;
  Object.assign(pen, { fillStyle: "#1c2126", font: "12px sans-serif", textAlign: "center" });
  ["x, drift", "y, up", "z, beam"].forEach((name, axis) => {
    const direction = turn([0, 1, 2].map((other) => Number(other === axis)));
    const at = (pixels) => direction.map((part, n) => origin[n] + part * pixels);
    stroke([[origin, at(length * scale)]], "#1c2126", 1.5);
    pen.fillText(name, ...at(length * scale + 26));
  });
  pen.fillText(`axes: ${Number(length.toPrecision(1))} cm`, origin[0], origin[1] + 80);
}

function move(right, down, factor) {
  camera.yaw += right / 150;
  camera.pitch = Math.min(Math.PI / 2, Math.max(-Math.PI / 2, camera.pitch + down / 150));
  camera.zoom = Math.min(100, Math.max(0.1, camera.zoom * factor));
  draw();
}

const KEYS = {
  ArrowLeft: [-15, 0, 1], ArrowRight: [15, 0, 1], ArrowUp: [0, -15, 1], ArrowDown: [0, 15, 1],
  "+": [0, 0, 1.25], "=": [0, 0, 1.25], "-": [0, 0, 0.8],
};
canvas.onpointerdown = (event) => canvas.setPointerCapture(event.pointerId);
canvas.onpointermove = (event) => event.buttons && move(event.movementX, event.movementY, 1);
canvas.onwheel = (event) => {
  event.preventDefault();
  move(0, 0, event.deltaY < 0 ? 1.15 : 1 / 1.15);
};
canvas.onkeydown = (event) => {
  if (event.key in KEYS) {
    event.preventDefault();
    move(...KEYS[event.key]);
  }
};
byId("event").onchange = choose;
byId("truth").onchange = byId("by-particle").onchange = draw;
addEventListener("resize", draw);
choose();

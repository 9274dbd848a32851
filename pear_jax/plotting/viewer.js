// Draws the maps of a page from the data that viewer.py packs into it.
"use strict";

const element = (id) => document.getElementById(id);
const data = JSON.parse(element("data").textContent);
const frame = data.frame;
const INK = "#1c2430";
const NODE_PIXELS = 2; // Fields are interpolated to nodes this far apart, and then to pixels.
const ARROW_PIXELS = 26;
const LABEL_PIXELS = 110;
const FRAME_MILLISECONDS = 300;
const MOST_ZOOM = 16;
const RADIAN = 180 / Math.PI;

// Unpacking, which undoes packing.py.

async function unpackDifferences(text, size) {
  const packed = Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const bytes = new Uint8Array(await new Response(stream).arrayBuffer());
  const numbers = new Int32Array(size);
  for (let cell = 0, sum = 0; cell < size; cell++) {
    let unsigned = 0;
    for (let at = cell, shift = 0; at < bytes.length; at += size, shift += 8)
      unsigned |= bytes[at] << shift;
    numbers[cell] = sum = (sum + ((unsigned >>> 1) ^ -(unsigned & 1))) | 0;
  }
  return numbers;
}

/** A channel's values in its cells, or null if the page lacks that layer at that time. */
async function unpack(place, index, layer) {
  const channel = data.channels[place], text = channel.maps[index]?.[layer];
  if (!text) return null;
  const grid = grids[channel.group], beneath = await grid.beneath;
  const counts = await unpackDifferences(text, grid.size), values = new Float64Array(grid.size);
  const step = layer === "spread" ? channel.spreadStep : channel.step;
  for (let cell = 0; cell < grid.size; cell++) {
    if (beneath[cell] < grid.size) counts[cell] += counts[beneath[cell]];
    values[cell] = counts[cell] === data.missing.count ? NaN : counts[cell] * step;
  }
  return { grid, values, step };
}

/** Circles of evenly spaced cells, from the south: either kind of grid, or a part of it. */
class Grid {
  constructor(group) {
    this.size = 0;
    this.rows = group.rows.map(([latitude, west, spacing, length]) => {
      const isWhole = Math.abs(spacing * length - 360) < 1e-6;
      const row = { latitude, west, spacing, length, isWhole, start: this.size };
      this.size += length;
      return row;
    });
    this.beneath = unpackDifferences(group.beneath, this.size);
  }

  /** The last row at or south of a latitude; the first if there is none. */
  rowAt(latitude) {
    let low = 0, high = this.rows.length;
    while (high - low > 1) {
      const middle = (low + high) >> 1;
      if (this.rows[middle].latitude <= latitude) low = middle;
      else high = middle;
    }
    return low;
  }

  /** The cells of a row to the west and east of a longitude, and the eastern one's share. */
  between(row, longitude) {
    const last = row.length - 1, middle = row.west + (row.spacing * last) / 2;
    let at = wrapped(longitude - middle) / row.spacing + last / 2;
    at = row.isWhole ? (at + row.length) % row.length : clamp(at, 0, last);
    const west = Math.floor(at);
    return [row.start + west, row.start + ((west + 1) % row.length), at - west];
  }

  nearest(latitude, longitude) {
    const south = this.rowAt(latitude);
    let best = { nearness: -2 };
    for (const row of this.rows.slice(Math.max(south - 1, 0), south + 3)) {
      const [west, east, share] = this.between(row, longitude), cell = share < 0.5 ? west : east;
      const centre = wrapped(row.west + (cell - row.start) * row.spacing);
      const [a, b, apart] = [latitude, row.latitude, centre - longitude].map((x) => x / RADIAN);
      const nearness = Math.sin(a) * Math.sin(b) + Math.cos(a) * Math.cos(b) * Math.cos(apart);
      if (nearness > best.nearness) best = { nearness, cell, latitude: row.latitude, longitude: centre };
    }
    return best;
  }

  /** For each place, the four cells around it and their bilinear weights. */
  stencil(latitudes, longitudes) {
    const cells = new Int32Array(4 * latitudes.length), weights = new Float64Array(cells.length);
    latitudes.forEach((latitude, node) => {
      const at = this.rowAt(latitude), south = this.rows[at], north = this.rows[at + 1] ?? south;
      const up = clamp((latitude - south.latitude) / (north.latitude - south.latitude || 1), 0, 1);
      for (let side = 0; side < 2; side++) {
        const [west, east, share] = this.between(side ? north : south, longitudes[node]);
        const slot = 4 * node + 2 * side, weight = side ? up : 1 - up;
        cells[slot] = west;
        cells[slot + 1] = east;
        weights[slot] = weight * (1 - share);
        weights[slot + 1] = weight * share;
      }
    });
    return { cells, weights };
  }
}

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const wrapped = (degrees) => degrees - 360 * Math.floor(degrees / 360 + 0.5);
const grids = data.groups.map((group) => new Grid(group));

// The part of the map's plane that is in sight. All panels share it.

const sight = {
  zoom: 1,
  x: (frame.left + frame.right) / 2,
  y: (frame.bottom + frame.top) / 2,
  wraps: frame.projection.latitude === null && frame.right - frame.left >= 360,

  /** Fit to panels of a size in CSS pixels, and lay the nodes. */
  settle(width = this.width, height = this.height) {
    Object.assign(this, { width, height, stencils: new Map() });
    this.scale = (this.zoom * width) / (frame.right - frame.left);
    const across = width / 2 / this.scale, up = (frame.top - frame.bottom) / 2 / this.zoom;
    this.x = this.wraps ? wrapped(this.x) : clamp(this.x, frame.left + across, frame.right - across);
    this.y = clamp(this.y, frame.bottom + up, frame.top - up);
    this.columns = Math.ceil(width / NODE_PIXELS) + 2;
    this.rows = Math.ceil(height / NODE_PIXELS) + 2;
    this.latitudes = new Float64Array(this.columns * this.rows);
    this.longitudes = new Float64Array(this.latitudes.length);
    for (let node = 0; node < this.latitudes.length; node++) {
      const column = node % this.columns, row = (node - column) / this.columns;
      [this.latitudes[node], this.longitudes[node]] = this.place(column * NODE_PIXELS, row * NODE_PIXELS);
    }
  },

  plane(left, top) {
    return [this.x + (left - this.width / 2) / this.scale, this.y - (top - this.height / 2) / this.scale];
  },

  /** The latitude and longitude at a pixel, as `Projection.unproject` finds them. */
  place(left, top) {
    const { latitude, longitude } = frame.projection;
    let [x, y] = this.plane(left, top);
    if (latitude === null) return [clamp(y, -90, 90), x + longitude];
    x /= 2 * RADIAN;
    y /= 2 * RADIAN;
    const sine = Math.sin(latitude / RADIAN), cosine = Math.cos(latitude / RADIAN), squared = x * x + y * y;
    const north = Math.asin(clamp(((1 - squared) * sine + 2 * y * cosine) / (1 + squared), -1, 1));
    return [north * RADIAN, Math.atan2(2 * x, (1 - squared) * cosine - 2 * y * sine) * RADIAN + longitude];
  },

  atNodes({ grid, values, step }) {
    if (!this.stencils.has(grid)) this.stencils.set(grid, grid.stencil(this.latitudes, this.longitudes));
    const { cells, weights } = this.stencils.get(grid);
    // Rounded values often equal a band's edge, and must all fall to one side of it.
    const nodes = new Float64Array(cells.length / 4).fill(1e-4 * step);
    for (let slot = 0; slot < cells.length; slot++) nodes[slot >> 2] += weights[slot] * values[cells[slot]];
    return nodes;
  },
};

// Painting. Positions are in CSS pixels.

function paintBands(context, nodes, { edges, colours }) {
  const { width, height } = context.canvas, image = context.createImageData(width, height);
  const pixels = new Uint32Array(image.data.buffer), { columns } = sight;
  const bytes = [...colours, data.missing.colour].flatMap((colour) =>
    [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16)).concat(255));
  const palette = new Uint32Array(Uint8Array.from(bytes).buffer);
  const pitch = sight.width / width / NODE_PIXELS, line = new Float64Array(columns);
  for (let top = 0, band = 0; top < height; top++) {
    const y = (top + 0.5) * pitch, first = Math.floor(y) * columns, down = y % 1;
    for (let column = 0; column < columns; column++)
      line[column] = nodes[first + column] * (1 - down) + nodes[first + columns + column] * down;
    for (let left = 0; left < width; left++) {
      const x = (left + 0.5) * pitch, column = Math.floor(x);
      const value = line[column] + (line[column + 1] - line[column]) * (x - column);
      while (band < edges.length && value >= edges[band]) band++;
      while (band > 0 && value < edges[band - 1]) band--;
      pixels[top * width + left] = palette[Number.isNaN(value) ? colours.length : band];
    }
  }
  context.putImageData(image, 0, 0);
}

const outlines = [
  { path: new Path2D(data.graticule), colour: "#1c243026", width: 0.6 },
  { path: new Path2D(data.coastlines), colour: "#5a4a32", width: 0.8 },
];

function paintOutlines(context) {
  for (const turn of sight.wraps ? [-360, 0, 360] : [0]) {
    context.save();
    context.translate(sight.width / 2, sight.height / 2);
    context.scale(sight.scale, -sight.scale);
    context.translate(turn - sight.x, -sight.y);
    for (const { path, colour, width } of outlines) {
      Object.assign(context, { strokeStyle: colour, lineWidth: width / sight.scale });
      context.stroke(path);
    }
    context.restore();
  }
}

/** Marching squares. Each tile of the map labels the line that passes nearest to its middle. */
function paintContours(context, nodes, interval) {
  const { columns, rows } = sight, labels = new Map();
  const cornerX = [0, 1, 1, 0, 0], cornerY = [0, 0, 1, 1, 0], corners = new Float64Array(5);
  context.beginPath();
  for (let row = 0; row < rows - 1; row++) {
    for (let column = 0; column < columns - 1; column++) {
      let low = Infinity, high = -Infinity;
      for (let corner = 0; corner < 5; corner++) {
        corners[corner] = nodes[(row + cornerY[corner]) * columns + column + cornerX[corner]];
        low = Math.min(low, corners[corner]);
        high = Math.max(high, corners[corner]);
      }
      // Lines this dense would be a blot, and a forecast that ran away has millions.
      if (!(high - low < 4 * interval)) continue;
      for (let level = Math.ceil(low / interval) * interval; level < high; level += interval) {
        for (let side = 0, crossings = 0; side < 4; side++) {
          if (corners[side] > level === corners[side + 1] > level) continue;
          const share = (level - corners[side]) / (corners[side + 1] - corners[side]);
          const x = (column + cornerX[side] + share * (cornerX[side + 1] - cornerX[side])) * NODE_PIXELS;
          const y = (row + cornerY[side] + share * (cornerY[side + 1] - cornerY[side])) * NODE_PIXELS;
          if (crossings++ % 2) context.lineTo(x, y);
          else context.moveTo(x, y);
          offerLabel(labels, x, y, level);
        }
      }
    }
  }
  Object.assign(context, { strokeStyle: INK, lineWidth: 0.8 });
  context.stroke();
  for (const { x, y, level } of labels.values())
    if (x < sight.width - 14 && y < sight.height - 7) paintText(context, signed(level), x, y, "10px");
}

function offerLabel(labels, x, y, level) {
  const across = x / LABEL_PIXELS, down = (2 * y) / LABEL_PIXELS;
  const distance = Math.hypot((across % 1) - 0.5, (down % 1) - 0.5);
  const tile = Math.floor(across) + 1000 * Math.floor(down);
  if (distance < (labels.get(tile)?.distance ?? 0.35)) labels.set(tile, { x, y, level, distance });
}

function paintText(context, text, x, y, font) {
  Object.assign(context, { font: `${font} system-ui, sans-serif`, textAlign: "center", textBaseline: "middle" });
  Object.assign(context, { strokeStyle: "#ffffffdd", lineWidth: 3, fillStyle: INK });
  context.strokeText(text, x, y);
  context.fillText(text, x, y);
}

/** Arrows that point with the wind. One of the speed `fastest` reaches the next arrow. */
function paintArrows(context, [east, north], fastest) {
  const { columns, rows, latitudes } = sight, every = Math.round(ARROW_PIXELS / NODE_PIXELS);
  context.beginPath();
  for (let row = every >> 1; row < rows - 1; row += every) {
    for (let column = every >> 1; column < columns - 1; column += every) {
      const node = row * columns + column;
      const length = ARROW_PIXELS * Math.min(Math.hypot(east[node], north[node]) / fastest, 1.2);
      if (!(length > 2)) continue;
      const toNorth = Math.atan2(
        latitudes[node + columns] - latitudes[node - columns], latitudes[node + 1] - latitudes[node - 1]);
      const angle = toNorth + Math.atan2(east[node], north[node]), head = Math.min(length / 2, 4.5);
      const x = column * NODE_PIXELS + (Math.cos(angle) * length) / 2;
      const y = row * NODE_PIXELS + (Math.sin(angle) * length) / 2;
      for (const [turn, reach] of [[0, length], [0.45, head], [-0.45, head]]) {
        context.moveTo(x, y);
        context.lineTo(x - Math.cos(angle + turn) * reach, y - Math.sin(angle + turn) * reach);
      }
    }
  }
  Object.assign(context, { strokeStyle: INK, lineWidth: 1 });
  context.stroke();
}

function paintPoints(context) {
  for (const point of data.points) {
    const east = sight.wraps ? wrapped(point.x - sight.x) : point.x - sight.x;
    const x = sight.width / 2 + east * sight.scale, y = sight.height / 2 - (point.y - sight.y) * sight.scale;
    paintText(context, "●", x, y, "10px");
    paintText(context, point.name, x, y - 12, "600 12px");
  }
}

// Panels: the forecast, and beside it the truth, the error and the spread.

const signed = (number) => String(number).replace("-", "−");
const plain = (number) => signed(Number(number.toPrecision(6)));

function combined(first, second, rule) {
  return { ...first, values: first.values.map((value, cell) => rule(value, second.values[cell])) };
}

async function unpackAll(places, index, layer) {
  const parts = await Promise.all(places.map((place) => unpack(place, index, layer)));
  return parts.length && parts.every(Boolean) ? parts : null;
}

/** What a map of one layer shows, in cells; null if the page lacks it. */
async function layerOf(view, index, layer) {
  const companion = layer === "spread" ? "mean" : layer;
  const [parts, wind, contours] = await Promise.all([
    unpackAll(view.channels, index, layer),
    layer !== "spread" && element("arrows").checked ? unpackAll(view.arrows, index, layer) : null,
    view.contours && element("contours").checked ? unpack(view.contours.channel, index, companion) : null,
  ]);
  return parts && { shaded: parts[1] ? combined(...parts, Math.hypot) : parts[0], parts, wind, contours };
}

function errorOf(view, forecast, truth) {
  const minus = (first, second) => combined(first, second, (a, b) => a - b);
  const hasWind = view.channels.length === 2 && forecast.wind;
  const wind = hasWind ? forecast.wind.map((part, at) => minus(part, truth.wind[at])) : null;
  return { shaded: minus(forecast.shaded, truth.shaded), wind };
}

class Panel {
  constructor(kind) {
    this.kind = kind;
    this.figure = element("panel").content.firstElementChild.cloneNode(true);
    this.figure.id = kind;
    this.canvas = this.part("canvas");
    element("maps").append(this.figure);
  }

  part(selector) {
    return this.figure.querySelector(selector);
  }

  show(view, layer, name, remark) {
    Object.assign(this, { view, layer });
    const shading = view.shadings[this.kind] ?? view.shadings.value;
    this.part(".name").textContent = name;
    this.part("small").textContent = remark;
    this.canvas.ariaLabel = `${name}: ${view.title}`;
    this.part(".sheet p").hidden = Boolean(layer);
    this.part(".sheet p").textContent = "The truth lacks this field or time.";
    this.showBands(shading);
    const density = Math.min(devicePixelRatio, 2), context = this.canvas.getContext("2d");
    this.canvas.width = Math.round(sight.width * density);
    this.canvas.height = Math.round(sight.height * density);
    if (!layer) return;
    paintBands(context, sight.atNodes(layer.shaded), shading);
    context.scale(density, density);
    context.lineJoin = context.lineCap = "round";
    paintOutlines(context);
    if (layer.contours) paintContours(context, sight.atNodes(layer.contours), contourInterval(view));
    if (layer.wind) paintArrows(context, layer.wind.map((part) => sight.atNodes(part)), view.arrowSpeed);
    paintPoints(context);
  }

  showBands({ edges, colours, ticks }) {
    this.part(".bands").replaceChildren(...colours.map((colour, at) => {
      const band = document.createElement("div");
      band.style.background = colour;
      if (ticks.includes(edges[at])) band.appendChild(document.createElement("span")).append(plain(edges[at]));
      return band;
    }));
  }

  /** Mark the pointer's place, and give the value there. */
  read(pointer) {
    const mark = this.part("i"), centre = this.part("b"), output = this.part("output");
    mark.hidden = centre.hidden = !(pointer && this.layer);
    output.value = "";
    if (mark.hidden) return;
    Object.assign(mark.style, { left: `${pointer.left}px`, top: `${pointer.top}px` });
    const { grid, values, step } = this.layer.shaded;
    const { cell, latitude, longitude } = grid.nearest(...sight.place(pointer.left, pointer.top));
    const decimals = clamp(-Math.floor(Math.log10(step) + 1e-9), 0, 100);
    let text = Number.isNaN(values[cell]) ? "missing" : `${signed(values[cell].toFixed(decimals))} ${this.view.unit}`;
    if (this.layer.parts?.length === 2 && this.kind !== "spread" && values[cell] > 0) {
      const [east, north] = this.layer.parts.map((part) => part.values[cell]);
      text += ` from ${Math.round(Math.atan2(east, north) * RADIAN + 180)}°`;
    }
    const degrees = (angle, sides) => `${Math.abs(angle).toFixed(2)}°${sides[Number(angle < 0)]}`;
    centre.textContent = `${degrees(latitude, "NS")} ${degrees(longitude, "EW")}`;
    output.value = text;
  }
}

const contourInterval = (view) => view.contours.interval * (sight.scale < 4.5 ? 2 : 1);
const kinds = ["forecast", ...(data.hasTruth ? ["truth", "error"] : []), ...(data.isEnsemble ? ["spread"] : [])];
const panels = Object.fromEntries(kinds.map((kind) => [kind, new Panel(kind)]));

// The controls.

const state = { view: data.views[data.firstView], index: 0, pointer: null, drawing: 0, player: null };
const groupOf = (view) => data.groups[data.channels[view.channels[0]].group];

async function draw() {
  const { view, index } = state, member = element("member").value, drawing = ++state.drawing;
  element("maps").ariaBusy = "true";
  const [forecast, truth, spread] = await Promise.all(
    [member, "truth", "spread"].map((layer) => layerOf(view, index, layer)));
  if (drawing !== state.drawing) return;
  const squares = view.channels.map((place) => data.channels[place].errors[index]?.[member]);
  const rmse = Math.sqrt(squares.reduce((sum, square) => sum + square, 0));
  const score = Number.isNaN(rmse) ? view.unit : `RMSE ${plain(Number(rmse.toPrecision(3)))} ${view.unit}`;
  const name = member === "mean" ? data.subject : `Member ${member}`;
  panels.forecast.show(view, forecast, name, `${view.title}, ${view.unit}`.replace(/, $/, ""));
  panels.truth?.show(view, truth, "Truth", view.unit);
  panels.error?.show(view, truth && errorOf(view, forecast, truth), "Error", score);
  panels.spread?.show(view, spread, "Spread", view.unit);
  element("when").value = element("lead").ariaValueText = data.when[index];
  describe(view, forecast);
  readPointer(state.pointer);
  element("maps").ariaBusy = "false";
}

/** Say what lies over the colours, and how exact the values are. */
function describe(view, { shaded, contours, wind }) {
  const key = [], absent = "not kept for this time or member.";
  if (view.contours && element("contours").checked) {
    const { title, unit } = view.contours;
    key.push(`Contours: ${contours ? `${title}, every ${contourInterval(view)} ${unit}.` : absent}`);
  }
  if (view.arrows.length && element("arrows").checked)
    key.push(`Arrows: ${wind ? `wind; one of ${view.arrowSpeed} m/s reaches the next.` : absent}`);
  element("key").textContent = key.join(" ");
  const within = (steps) => `within ${plain(steps * shaded.step)} ${view.unit}`.trim();
  // A speed has the errors of two components, and is rounded again for display.
  const [value, error] = view.channels.length === 2 ? [1.25, 2] : [0.5, 1];
  element("exactness").textContent = `Under the pointer: ${groupOf(view).cell}, ${within(value)}`
    + (data.hasTruth ? `; the error ${within(error)}.` : ".");
}

function readPointer(pointer) {
  state.pointer = pointer;
  for (const panel of Object.values(panels)) panel.read(pointer);
}

function fillMenu(id, options, chosen) {
  const menu = element(id);
  menu.replaceChildren(...options.map(([value, text]) => new Option(text, value)));
  menu.value = options.some(([value]) => String(value) === String(chosen)) ? chosen : options[0][0];
}

function showView(view) {
  const { indices, members } = groupOf(view), placeOf = (other) => data.views.indexOf(other);
  if (view.channels.length === 2 || state.view.channels.length === 2)
    element("arrows").checked = view.channels.length === 2;
  state.view = view;
  const levels = data.views.filter((other) => other.variable === view.variable);
  element("field").value = view.variable;
  fillMenu("level", levels.map((other) => [placeOf(other), `${other.level} hPa`]), placeOf(view));
  fillMenu("member", [["mean", "Mean"], ...members.map((n) => [n, `Member ${n}`])], element("member").value);
  const offered = { level: view.level, member: data.isEnsemble, contours: view.contours, arrows: view.arrows.length };
  for (const [id, isOffered] of Object.entries(offered)) element(id).parentElement.hidden = !isOffered;
  choose("series", String(placeOf(view)));
  element("lead").max = indices.length - 1;
  const later = indices.findIndex((index) => index >= state.index);
  return showTime(later < 0 ? indices.length - 1 : later);
}

/** Show the time at a place on the slider, which runs round at its ends. */
function showTime(place) {
  const { indices } = groupOf(state.view);
  element("lead").value = (place + indices.length) % indices.length;
  state.index = indices[element("lead").value];
  return draw();
}

const advance = (steps) => showTime(element("lead").valueAsNumber + steps);

async function togglePlay() {
  const player = (state.player = state.player ? null : {});
  element("play").textContent = player ? "Pause" : "Play";
  while (player && state.player === player)
    await Promise.all([advance(1), new Promise((resume) => setTimeout(resume, FRAME_MILLISECONDS))]);
}

function zoom(factor, [x, y] = [sight.x, sight.y]) {
  Object.assign(sight, { x, y, zoom: clamp(sight.zoom * factor, 1, MOST_ZOOM) });
  element("zoom-out").disabled = sight.zoom === 1;
  sight.settle();
  draw();
}

/** Choose the number of columns that gives the largest maps, all in the window if they can be. */
function arrange() {
  const maps = element("maps"), aspect = (frame.right - frame.left) / (frame.top - frame.bottom);
  const room = innerHeight - (maps.getBoundingClientRect().top + scrollY) - 56;
  let best = { width: 0 };
  for (let columns = 1; columns <= kinds.length; columns++) {
    if (kinds.length === 4 && columns === 3) continue;
    const tallest = room / Math.ceil(kinds.length / columns) - 66;
    const widest = (maps.clientWidth - 18 * (columns - 1)) / columns;
    const width = Math.floor(Math.min(widest, Math.max(tallest * aspect, 320)));
    if (width >= best.width) best = { width, columns };
  }
  maps.style.gridTemplateColumns = `repeat(${best.columns}, ${best.width}px)`;
  sight.settle(best.width, Math.max(Math.round(best.width / aspect), 1));
}

function follow(canvas) {
  const position = (event) => {
    const box = canvas.getBoundingClientRect();
    return { left: event.clientX - box.left, top: event.clientY - box.top };
  };
  canvas.onpointerdown = (event) => readPointer(position(event));
  canvas.onpointerleave = (event) => event.pointerType === "mouse" && readPointer(null);
  canvas.ondblclick = (event) => zoom(2, sight.plane(position(event).left, position(event).top));
  canvas.onpointermove = (event) => {
    const before = state.pointer, now = position(event);
    readPointer(now);
    if (event.buttons === 1 && before)
      zoom(1, sight.plane(sight.width / 2 + before.left - now.left, sight.height / 2 + before.top - now.top));
  };
}

addEventListener("DOMContentLoaded", () => {
  fillMenu("field", [...new Set(data.views.map((view) => view.variable))].map((name) => [name, name]));
  element("field").onchange = ({ target }) => {
    const views = data.views.filter((view) => view.variable === target.value);
    showView(views.find((view) => view.level === state.view.level) ?? views.find((view) => view.isUsual));
  };
  element("level").onchange = ({ target }) => showView(data.views[target.value]);
  for (const id of ["member", "contours", "arrows"]) element(id).onchange = draw;
  element("lead").oninput = () => advance(0);
  element("back").onclick = () => advance(-1);
  element("forward").onclick = () => advance(1);
  element("play").onclick = togglePlay;
  element("zoom-in").onclick = () => zoom(2);
  element("zoom-out").onclick = () => zoom(0.5);
  element("zoom-out").disabled = true;
  for (const panel of Object.values(panels)) follow(panel.canvas);
  addEventListener("keydown", (event) => {
    const action = { ArrowLeft: () => advance(-1), ArrowRight: () => advance(1), " ": togglePlay }[event.key];
    const isTaken = event.target.matches(event.key === " " ? "select, button, [type=checkbox]" : "select");
    if (!action || isTaken || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    action();
  });
  addEventListener("resize", () => {
    arrange();
    draw();
  });
  // Drawing waits for the unpacking, so the maps are arranged by then, below the filled menus.
  showView(state.view);
  arrange();
});

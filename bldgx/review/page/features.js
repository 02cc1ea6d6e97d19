"use strict";

// By status. Colours of the Okabe-Ito palette; the dashes tell them apart without any colour.
const KINDS = [
  { name: "buildings", colour: "#f0e442", dash: [], css: "solid" },
  { name: "matched", colour: "#56b4e9", dash: [], css: "solid" },
  { name: "false alarms", one: "false alarm", colour: "#d55e00", dash: [2, 2], css: "dotted" },
  { name: "missed", colour: "#f0e442", dash: [7, 4], css: "dashed", isTruth: true },
  { name: "new", colour: "#00e6a8", dash: [], css: "solid" },
  { name: "gone", colour: "#ff6f1f", dash: [7, 4], css: "dashed" },
  { name: "changed", colour: "#f0e442", dash: [2, 2], css: "dotted" },
  { name: "same", colour: "#56b4e9", dash: [], css: "solid", faint: true },
  { name: "unseen", colour: "#cccccc", dash: [2, 2], css: "dotted", faint: true },
  { name: "rejected", colour: "#aaaaaa", dash: [], css: "solid", faint: true },
];
const [NEW, GONE, CHANGED, REJECTED] = ["new", "gone", "changed", "rejected"].map((name) =>
  KINDS.find((kind) => kind.name === name),
);

// What is drawn of a changed building beside its outline.
const OLD = { name: "old outline", colour: "#ffffff", dash: [7, 4], css: "dashed" };
const ADDED = { name: "added part", fill: `${NEW.colour}55` };
const REMOVED = { name: "removed part", fill: `${GONE.colour}66` };

const DECISIONS = new Map([
  ["accept", { name: "accepted", mark: "✓" }],
  ["separate", { name: "a separate building", mark: "✓" }],
  ["reject", { name: "rejected", mark: "✕" }],
]);

// Each colour holds from so many metres; the ramp is viridis, which reads in grey too.
const HEIGHTS = [
  [0, "#440154"], [3, "#414487"], [5, "#2a788e"], [8, "#22a884"], [12, "#7ad151"], [20, "#fde725"],
];

// A ring is a flat list of x and y. Only a change has `change` and `decision`.
class Feature {
  constructor(content, index, rings) {
    Object.assign(this, { content, index, rings, left: Infinity, top: Infinity, right: -Infinity, bottom: -Infinity });
    this.status = KINDS[content.status[index]];
    this.confidence = content.confidence[index];
    this.takeIn(rings);
  }

  takeIn(rings) {
    for (const p of rings) {
      for (let i = 0; i < p.length; i += 2) {
        this.left = Math.min(this.left, p[i]);
        this.right = Math.max(this.right, p[i]);
        this.top = Math.min(this.top, p[i + 1]);
        this.bottom = Math.max(this.bottom, p[i + 1]);
      }
    }
  }

  get kind() {
    return this.decision === "reject" ? REJECTED : this.status;
  }

  get attributes() {
    return this.content.fields.map(([name, values]) => [name, values[this.index]]);
  }

  get heightColour() {
    const height = this.content.heights?.[this.index];
    return typeof height === "number" ? (HEIGHTS.findLast(([from]) => height >= from) ?? HEIGHTS[0])[1] : null;
  }

  // Holes run the other way round, so they count against the area.
  get pixelArea() {
    let twice = 0;
    for (const p of this.rings) {
      for (let i = 0, j = p.length - 2; i < p.length; j = i, i += 2) twice += p[j] * p[i + 1] - p[i] * p[j + 1];
    }
    return Math.abs(twice) / 2;
  }

  contains(x, y) {
    if (x < this.left || x > this.right || y < this.top || y > this.bottom) return false;
    return encloses(this.rings, x, y) || encloses(this.change?.old ?? [], x, y);
  }
}

function encloses(rings, x, y) {
  let inside = false;
  for (const p of rings) {
    for (let i = 0, j = p.length - 2; i < p.length; j = i, i += 2) {
      const spans = p[i + 1] > y !== p[j + 1] > y;
      if (spans && x < p[i] + ((p[j] - p[i]) * (y - p[i + 1])) / (p[j + 1] - p[i + 1])) inside = !inside;
    }
  }
  return inside;
}

function smallestAt(features, x, y) {
  return features.filter((feature) => feature.contains(x, y)).sort((a, b) => a.pixelArea - b.pixelArea)[0] ?? null;
}

function unpack(packed) {
  const text = atob(packed);
  const bytes = new Uint8Array(text.length);
  for (let i = 0; i < text.length; i++) bytes[i] = text.charCodeAt(i);
  return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

function ringsOfEach({ rings, vertices, moves, steps }) {
  let x = 0, y = 0, move = 0, ring = 0;
  const nextRing = () => {
    const points = [];
    for (let v = vertices[ring++]; v > 0; v--) points.push((x += moves[move++]) / steps, (y += moves[move++]) / steps);
    return points;
  };
  return rings.map((length) => Array.from({ length }, nextRing));
}

async function loadFeatures(data) {
  const { outlines, changes, ...content } = await unpack(data.features);
  content.heights = content.fields.find(([name]) => name === "height_m")?.[1];
  const features = ringsOfEach(outlines).map((rings, index) => new Feature(content, index, rings));
  for (const [index, pictures] of Object.entries(data.closeUps)) {
    features[index].now = pictures.at(-1);
    features[index].before = pictures.at(-2);
  }
  if (!changes) return features;
  for (const name of ["old", "added", "removed"]) changes[name] = ringsOfEach(changes[name]);
  changes.index.forEach((index, place) => {
    const change = Object.fromEntries(Object.entries(changes).map(([name, column]) => [name, column[place]]));
    Object.assign(features[index], { change, decision: change.decision, area: change.area }).takeIn(change.old);
  });
  return features;
}

// Imagery and outlines on a canvas. Positions are pixels of the imagery.
class MapView {
  constructor(canvas, imagery, metresPerPixel, onPick) {
    Object.assign(this, { canvas, imagery, metresPerPixel, onPick });
    this.features = [];
    this.selected = null;
    this.outlines = true;
    this.byHeight = false;
    this.images = new Map();
    this.listen();
    this.showAll();
    new ResizeObserver(() => this.redraw()).observe(canvas);
  }

  showAll() {
    this.show({ left: 0, top: 0, right: this.imagery.width, bottom: this.imagery.height }, 0.98);
    this.widest = this.zoom;
  }

  show(box, share) {
    const across = this.canvas.clientWidth / (box.right - box.left);
    const down = this.canvas.clientHeight / (box.bottom - box.top);
    this.zoom = Math.min(share * Math.min(across, down), 24 * this.metresPerPixel);
    this.x = (box.left + box.right) / 2;
    this.y = (box.top + box.bottom) / 2;
    this.redraw();
  }

  // dx and dy are screen pixels from the canvas's centre to the point that stays put.
  zoomBy(factor, dx = 0, dy = 0) {
    const zoom = Math.min(Math.max(this.zoom * factor, this.widest / 2), 100 * this.metresPerPixel);
    this.x += dx / this.zoom - dx / zoom;
    this.y += dy / this.zoom - dy / zoom;
    this.zoom = zoom;
    this.redraw();
  }

  panBy(dx, dy) {
    this.x -= dx / this.zoom;
    this.y -= dy / this.zoom;
    this.redraw();
  }

  listen() {
    const { canvas } = this;
    const offset = (e) => [e.offsetX - canvas.clientWidth / 2, e.offsetY - canvas.clientHeight / 2];
    let drag = null;
    canvas.onpointerdown = (event) => {
      drag = { x: event.clientX, y: event.clientY, distance: 0 };
      canvas.setPointerCapture(event.pointerId);
    };
    canvas.onpointermove = (event) => {
      if (!drag) return;
      const dx = event.clientX - drag.x, dy = event.clientY - drag.y;
      drag = { x: event.clientX, y: event.clientY, distance: drag.distance + Math.hypot(dx, dy) };
      this.panBy(dx, dy);
    };
    canvas.onpointercancel = () => (drag = null);
    canvas.onpointerup = (event) => {
      if (drag && drag.distance < 4) {
        const [dx, dy] = offset(event);
        const x = this.x + dx / this.zoom, y = this.y + dy / this.zoom;
        this.onPick(this.features.findLast((feature) => contains(feature, x, y)) ?? null);
      }
      drag = null;
    };
    canvas.ondblclick = (event) => this.zoomBy(2, ...offset(event));
    canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoomBy(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), ...offset(event));
    };
    canvas.onkeydown = ({ key }) => {
      const pan = { ArrowLeft: [80, 0], ArrowRight: [-80, 0], ArrowUp: [0, 80], ArrowDown: [0, -80] }[key];
      const factor = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 }[key];
      if (pan) this.panBy(...pan);
      if (factor) this.zoomBy(factor);
    };
  }

  redraw() {
    this.frame ||= requestAnimationFrame(() => {
      this.frame = 0;
      this.draw();
    });
  }

  draw() {
    const { canvas, zoom } = this;
    const width = canvas.clientWidth, height = canvas.clientHeight;
    canvas.width = width * devicePixelRatio;
    canvas.height = height * devicePixelRatio;
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    const left = this.x - width / 2 / zoom, top = this.y - height / 2 / zoom;
    const view = { left, top, right: left + width / zoom, bottom: top + height / zoom };
    this.drawImagery(context, view);
    if (this.outlines) this.drawFeatures(context, view);
    this.drawScale();
  }

  drawImagery(context, view) {
    const { width, height, tiles, overview, overviewScale } = this.imagery;
    const layers = overview ? [[0, 0, width, height, overview]] : [];
    if (!overview || this.zoom * devicePixelRatio > overviewScale) layers.push(...tiles);
    for (const [x, y, w, h, source] of layers) {
      if (x > view.right || y > view.bottom || x + w < view.left || y + h < view.top) continue;
      if (!this.images.has(source)) {
        this.images.set(source, Object.assign(new Image(), { src: source, onload: () => this.redraw() }));
      }
      const place = [x - view.left, y - view.top, w, h].map((value) => value * this.zoom);
      if (this.images.get(source).complete) context.drawImage(this.images.get(source), ...place);
    }
  }

  drawFeatures(context, view) {
    const { zoom } = this;
    const visible = this.features.filter(
      (f) => f.right > view.left && f.left < view.right && f.bottom > view.top && f.top < view.bottom,
    );
    // A whole city is drawn as specks: its outlines could not be seen, and would be slow.
    const smallest = visible.length > 6000 ? 12 : 3;
    const outline = (feature) => {
      context.beginPath();
      for (const p of feature.rings) {
        for (let i = 0; i < p.length; i += 2) context.lineTo((p[i] - view.left) * zoom, (p[i + 1] - view.top) * zoom);
        context.closePath();
        context.stroke();
        context.beginPath();
      }
    };
    for (const f of this.byHeight ? visible : []) {
      if (!heightColour(f)) continue;
      context.fillStyle = heightColour(f);
      context.beginPath();
      for (const p of f.rings) {
        context.moveTo((p[0] - view.left) * zoom, (p[1] - view.top) * zoom);
        for (let i = 2; i < p.length; i += 2) context.lineTo((p[i] - view.left) * zoom, (p[i + 1] - view.top) * zoom);
      }
      context.fill("evenodd");
    }
    KINDS.forEach((kind, status) => {
      context.fillStyle = context.strokeStyle = kind.colour;
      context.lineWidth = kind.faint ? 1 : zoom > this.metresPerPixel * 2.5 ? 2 : 1.2;
      context.setLineDash(kind.dash);
      for (const f of visible) {
        if (f.status !== status || (this.byHeight && heightColour(f))) continue;
        const w = (f.right - f.left) * zoom, h = (f.bottom - f.top) * zoom;
        if (Math.max(w, h) >= smallest) outline(f);
        else context.fillRect((f.left - view.left) * zoom, (f.top - view.top) * zoom, Math.max(w * 0.7, 1), Math.max(h * 0.7, 1));
      }
    });
    if (this.selected) {
      context.setLineDash([]);
      context.strokeStyle = "#fff";
      context.lineWidth = 3;
      outline(this.selected);
    }
  }

  drawScale() {
    const most = (140 / this.zoom) * this.metresPerPixel;
    const power = 10 ** Math.floor(Math.log10(most));
    const metres = [5, 2, 1].map((digit) => digit * power).find((length) => length <= most);
    const bar = document.getElementById("scale");
    bar.style.width = `${(metres / this.metresPerPixel) * this.zoom}px`;
    bar.textContent = metres >= 1000 ? `${metres / 1000} km` : `${metres} m`;
  }
}

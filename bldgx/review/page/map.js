// The map, which pans and zooms. Positions are pixels of the imagery.
class MapView {
  constructor(canvas, imagery, metresPerPixel, onPick) {
    Object.assign(this, { canvas, imagery, metresPerPixel, onPick });
    this.features = [];
    this.selected = null;
    this.outlines = true;
    this.byHeight = false;
    this.before = false;
    this.redraw = this.redraw.bind(this);
    this.listen();
    this.showAll();
    new ResizeObserver(this.redraw).observe(canvas);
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
        this.onPick(smallestAt(this.features, x, y));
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
    const { canvas, selected } = this;
    const painter = new Painter(canvas, canvas.clientWidth, canvas.clientHeight, this, this.redraw);
    painter.imagery(this.imagery);
    if (this.before && selected?.before) painter.picture(selected.before);
    else if (selected?.now?.sharpness > this.imagery.tiles[0].sharpness) painter.picture(selected.now);
    if (this.outlines) {
      // The parts of a change would be twice as dark if it were painted twice.
      const others = selected?.change ? this.features.filter((feature) => feature !== selected) : this.features;
      painter.features(others, this.zoom > this.metresPerPixel * 2.5 ? 2 : 1.2, this.byHeight);
      if (selected) painter.highlight(selected, 3);
    }
    if (selected) painter.brackets(selected);
    this.drawScale();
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

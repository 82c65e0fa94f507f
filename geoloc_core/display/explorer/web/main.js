// Ties the map, the filters, the panel and the tables together.

// Pixels within which a mouse, or a finger, hits a marker; and within which a press is no drag.
const [MOUSE_REACH, FINGER_REACH, CLICK_SLIP] = [12, 22, 6];
// Milliseconds between redrawings while the map moves.
const REDRAW_PAUSE = 120;

class Explorer {
  constructor(data) {
    Object.assign(this, { data, fix: -1, sensor: -1, values: [], lit: null });
    const { fixes, fixColumns, sensorColumns, sensorOfRow } = data;
    const columnOf = (columns, key) => columns.find((column) => column.key === key) ?? {};
    const time = columnOf(fixColumns, "time");
    time.sortKeys = fixes.time;
    time.format = (i) => time.texts[time.codes[i]].replace("T", " ").replace(/(\.\d{6})\d+/, "$1");
    columnOf(fixColumns, "ellipse_major").format = (i) =>
      fixes.placed[i] ? `${figure(fixes.major[i])} × ${figure(fixes.minor[i])}` : "";

    this.view = new MapView(byId("map"), data.geodetic, true);
    this.fixLayers = new FixLayers(this.view, data);
    this.choiceLayers = new ChoiceLayers(this.view, data);
    this.panel = new Panel(this, data);
    this.filters = new Filters(data, () => this.filtered());
    this.fixTable = new Listing(byId("fix-table"), fixColumns, fixes.x.length, (fix) => {
      this.goToFix(fix);
      byId("explorer").scrollIntoView({ behavior: "smooth" });
    });
    this.sensorTable = new Listing(byId("sensor-table"), sensorColumns, sensorOfRow.length, (row) => {
      this.chooseSensor(sensorOfRow[row]);
      this.reveal(this.litPoints());
      byId("explorer").scrollIntoView({ behavior: "smooth" });
    });
    this.sensorTable.sortBy(columnOf(sensorColumns, "used"));
  }

  async start() {
    const { view, data } = this;
    view.resize();
    view.fit(data.home);
    view.onMove = () => (this.redrawing ??= setTimeout(() => this.draw(), REDRAW_PAUSE));
    await Promise.all([view.show(), this.panel.closeUp.show()]);
    view.moved();
    byId("zoom-in").onclick = () => view.lookAt(view.centre, view.step / 2);
    byId("zoom-out").onclick = () => view.lookAt(view.centre, view.step * 2);
    byId("zoom-fit").onclick = () => view.fit(this.shownBox());
    byId("zoom-home").onclick = () => view.fit(data.home);
    this.watchPointer(byId("map"));
    addEventListener("keydown", (event) => event.key === "Escape" && this.chooseNothing());
    this.filters.apply();
    byId("loading").hidden = true;
  }

  draw() {
    clearTimeout(this.redrawing);
    this.redrawing = null;
    const { shown, colourOf } = this.filters;
    this.fixLayers.draw(shown, colourOf, this.fix >= 0);
    this.choiceLayers.draw(this, this.fix < 0 ? null : colourOf(this.fix));
  }

  filtered() {
    this.fixTable.filter(this.filters.shown);
    if (!this.lit) this.panel.showKey(this.filters.legend);
    this.draw();
  }

  choose(fix, sensor, values, lit) {
    Object.assign(this, { fix, sensor, values, lit });
    this.fixTable.choose(fix);
    this.sensorTable.choose(this.data.sensorOfRow.indexOf(sensor));
    this.draw();
  }

  chooseNothing() {
    this.choose(-1, -1, [], null);
    this.panel.showKey(this.filters.legend);
  }

  chooseFix(fix) {
    const values = valuesOf(this.data, fix);
    const places = values.flatMap(({ place, reference }) => (reference < 0 ? place : [place, reference]));
    this.choose(fix, -1, values, new Set(places));
    this.panel.showFix(fix, values, this.filters.colourOf(fix));
  }

  chooseSensor(sensor) {
    const owners = this.data.places.sensor;
    this.choose(-1, sensor, [], new Set([...owners.keys()].filter((place) => owners[place] === sensor)));
    this.panel.showSensor(sensor);
  }

  // To a neighbour in the table, as it is filtered and sorted.
  stepFix(by) {
    const { rows } = this.fixTable;
    if (rows.length) this.goToFix(rows.at((rows.indexOf(this.fix) + by) % rows.length));
  }

  goToFix(fix) {
    const { x, y, placed } = this.data.fixes;
    this.chooseFix(fix);
    if (placed[fix]) this.reveal([[x[fix], y[fix]]]);
    else this.view.fit(this.eventBox());
  }

  // Pans, if none of these points is on the map.
  reveal(points) {
    const { view } = this;
    if (!points.some(([x, y]) => holds(view.box(-0.03), x, y))) view.lookAt(points[0], view.step);
  }

  litPoints() {
    return Array.from(this.lit, (place) => [this.data.places.x[place], this.data.places.y[place]]);
  }

  ellipseBox(fix) {
    const { x, y, major } = this.data.fixes;
    // A track's ellipse can be far smaller than the gaps between the curves.
    const miss = ({ points }) => Math.min(...points.map(([east, north]) => Math.hypot(east - x[fix], north - y[fix])));
    const misses = Float64Array.from(fix === this.fix ? this.values : [], miss).filter(Number.isFinite).sort();
    const reach = 1.3 * Math.max((major[fix] || 1) * this.view.stretch(y[fix]), misses[(misses.length - 1) >> 1] ?? 0);
    return [x[fix] - reach, y[fix] - reach, x[fix] + reach, y[fix] + reach];
  }

  // Around the chosen fix, its alternative and its sensors.
  eventBox() {
    const { x, y, otherX, otherY } = this.data.fixes;
    return boxAround([[x[this.fix], y[this.fix]], [otherX[this.fix], otherY[this.fix]], ...this.litPoints()]);
  }

  shownBox() {
    const { x, y, placed } = this.data.fixes;
    const fixes = Array.from(this.fixTable.rows).filter((i) => placed[i]);
    return fixes.length === 1 ? this.ellipseBox(fixes[0]) : boxAround(fixes.map((i) => [x[i], y[i]]));
  }

  // The shown fix or the sensor that is nearest to a pointer, if one is within its reach.
  hit(event) {
    const { view, data } = this;
    const { left, top } = view.holder.getBoundingClientRect();
    const [east, north] = view.fromPixels(event.clientX - left, event.clientY - top);
    const reach = view.step * (event.pointerType === "touch" ? FINGER_REACH : MOUSE_REACH);
    function nearest({ x, y }, isThere) {
      let [best, least, count] = [-1, reach ** 2, 0];
      for (let i = 0; i < x.length; i++) {
        const squared = (x[i] - east) ** 2 + (y[i] - north) ** 2;
        if (!(squared < reach ** 2) || !isThere(i)) continue;
        count++;
        if (squared < least) [best, least] = [i, squared];
      }
      return [best, Math.sqrt(least) / view.step, count];
    }
    const [fix, toFix] = nearest(data.fixes, (i) => this.filters.shown[i] && data.fixes.placed[i]);
    const [place, toPlace, places] = nearest(data.places, () => true);
    const sensor = data.places.sensor[place];
    if (place < 0 || fix < 0) return place >= 0 ? { sensor } : fix >= 0 ? { fix } : {};
    // Where the two lie together, a second click gives the other.
    const areTogether = Math.max(toFix, toPlace) < CLICK_SLIP;
    if (areTogether && (fix === this.fix || sensor === this.sensor)) return fix === this.fix ? { sensor } : { fix };
    // A lone sensor is drawn on top of a crowd of fixes, so a click on it is meant for it.
    return toPlace < toFix || (areTogether && places === 1) ? { sensor } : { fix };
  }

  watchPointer(map) {
    let pressed = null;
    const listen = (name, act) => map.addEventListener(name, act, { capture: true });
    listen("pointerdown", (event) => (pressed = event.isPrimary && !event.button ? event : null));
    listen("pointerup", (event) => {
      const slip = pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY);
      if (pressed && slip < CLICK_SLIP) this.clicked(this.hit(event));
      pressed = null;
    });
    listen("pointermove", (event) => this.showTip(event, event.buttons ? {} : this.hit(event)));
    for (const name of ["pointerleave", "wheel"]) listen(name, (event) => this.showTip(event, {}));
  }

  clicked({ fix, sensor }) {
    if (fix !== undefined) this.chooseFix(fix);
    else if (sensor !== undefined) this.chooseSensor(sensor);
    else return this.chooseNothing();
    byId("panel").scrollTop = 0;
    // On a narrow screen the panel is below the map.
    if (byId("panel").offsetTop > byId("map").parentNode.offsetTop) {
      this.panel.head.firstChild.scrollIntoView({ block: "nearest", behavior: "smooth" });
    }
  }

  showTip(event, { fix, sensor }) {
    const [tip, { view, data }] = [byId("tip"), this];
    tip.hidden = fix === undefined && sensor === undefined;
    view.holder.style.cursor = tip.hidden ? "" : "pointer";
    if (tip.hidden) return;
    const columns = data.fixColumns.filter(({ key }) => ["fix", "event", "emitter", "track", "status"].includes(key));
    const lines = sensor === undefined ? columns.map((c) => `${c.name} ${cell(c, fix)}`) : [data.sensors[sensor]];
    tip.textContent = lines.join("\n");
    const { left, top } = view.holder.getBoundingClientRect();
    tip.style.left = `${Math.min(event.clientX - left + 14, view.width - tip.offsetWidth)}px`;
    tip.style.top = `${Math.min(event.clientY - top + 14, view.height - tip.offsetHeight)}px`;
  }
}

const ready = unpack(byId("data").textContent).then(async (data) => {
  const explorer = new Explorer(data);
  await explorer.start();
  return explorer;
});

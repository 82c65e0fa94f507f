// Which fixes are shown, and in which colours.

// A longer list than this is searched and not chosen from.
const MOST_OPTIONS = 1000;
const [SLIDER_STEPS, PLAY_SECONDS] = [1000, 20];
// Viridis, short of its yellow, which is too near the colour of an ambiguous fix.
const TIME_RAMP = ["#440154", "#46307e", "#375a8c", "#297b8e", "#1f9a8a", "#3aba76", "#7ad151"];

// A label of the fixes as `codes` into `texts`, if there is more than one value to choose from.
function labelOf(data, key) {
  let label = data.fixColumns.find((column) => column.key === key && column.codes);
  if (key === "track" && data.trackOrder.length) {
    const numbers = [...new Set(data.fixes.track)];
    const codeOf = new Map(numbers.map((number, code) => [number, code]));
    label = { codes: data.fixes.track.map((n) => codeOf.get(n)), texts: numbers.map((n) => (n ? String(n) : "")) };
  }
  return label?.texts.length > 1 ? label : undefined;
}

class Filters {
  constructor(data, onChange) {
    Object.assign(this, { data, onChange, tests: [], resets: [] });
    this.shown = new Uint8Array(data.fixes.x.length).fill(1);
    this.count = element("span", { role: "status" });
    this.reset = button("Show all", () => (this.resets.forEach((reset) => reset()), this.apply()));
    this.clock = new Clock(data, () => this.apply());
    this.resets.push(() => this.clock.reset());
    const labels = ["emitter", "track", "window", "event"].map((key) => this.labelControl(key));
    const controls = [...this.statusChips(), ...labels, this.colourControl()];
    byId("filters").append(...controls.filter(Boolean), element("span", { id: "shown" }, this.count, " ", this.reset));
  }

  apply() {
    const { shown } = this;
    shown.fill(1);
    for (const { codes, passes } of this.tests) {
      for (let i = 0; i < shown.length; i++) if (!passes[codes[i]]) shown[i] = 0;
    }
    this.clock.restrict(shown);
    const count = shown.reduce((sum, one) => sum + one, 0);
    this.count.textContent = `${whole(count)} of ${whole(shown.length)} shown`;
    this.reset.hidden = count === shown.length;
    this.onChange();
  }

  statusChips() {
    const { statuses, fixes, colours } = this.data;
    const test = { codes: fixes.status, passes: statuses.map(() => true) };
    const rank = (code) => [...Object.keys(colours.status), statuses[code]].indexOf(statuses[code]);
    this.tests.push(test);
    return [...statuses.keys()].sort((a, b) => rank(a) - rank(b)).map((code) => {
      const status = statuses[code];
      const onchange = () => ((test.passes[code] = box.checked), this.apply());
      const box = element("input", { type: "checkbox", checked: true, onchange });
      this.resets.push(() => (box.checked = test.passes[code] = true));
      return element("label", { className: "chip" }, box, mark(status, colours.status[status]), status);
    });
  }

  labelControl(key) {
    const label = labelOf(this.data, key);
    if (!label) return null;
    const { codes, texts } = label;
    const test = { codes, passes: texts.map(() => true) };
    let control, matches;
    if (key === "event" || texts.length > MOST_OPTIONS) {
      control = element("input", { type: "search", placeholder: "find" });
      matches = (wanted) => {
        const isExact = wanted && texts.includes(wanted);
        return texts.map((text) => (isExact ? text === wanted : text.toLowerCase().includes(wanted.toLowerCase())));
      };
    } else {
      const order = [...texts.keys()].sort((a, b) => alphabetically(texts[a], texts[b]));
      const options = order.map((code) => new Option(texts[code] || "(none)", code));
      control = element("select", {}, new Option("all", ""), options);
      matches = (wanted) => texts.map((_, code) => wanted === "" || code === Number(wanted));
    }
    control.id = `${key}-filter`;
    control.oninput = () => ((test.passes = matches(control.value)), this.apply());
    this.resets.push(() => (test.passes = matches((control.value = ""))));
    this.tests.push(test);
    return element("label", {}, key, control);
  }

  colourControl() {
    const keys = ["track", "emitter"].filter((key) => labelOf(this.data, key));
    keys.push("status", ...(this.clock.span > 0 ? ["time"] : []));
    this.colourBy(keys[0]);
    const oninput = (event) => (this.colourBy(event.target.value), this.onChange());
    const control = element("select", { id: "colour-by", oninput }, keys.map((key) => new Option(key)));
    return keys.length > 1 && element("label", {}, "colour by", control);
  }

  // Only fixes that are ok take these colours, so that the others always stand out.
  colourBy(key) {
    const { fixes, statuses, colours } = this.data;
    const label = labelOf(this.data, key);
    const series = (number) => colours.series[number % colours.series.length];
    const colour = {
      status: () => undefined,
      time: (i) => TIME_RAMP[Math.floor((fixes.time[i] / this.clock.span) * (TIME_RAMP.length - 1e-6))],
      track: (i) => (fixes.track[i] > 0 ? series(fixes.track[i] - 1) : undefined),
      emitter: (i) => (label.texts[label.codes[i]] ? series(label.codes[i]) : undefined),
    }[key];
    const [byStatus, ok] = [statuses.map((status) => colours.status[status] ?? QUIET), statuses.indexOf("ok")];
    this.colourOf = (i) => (fixes.status[i] === ok && colour(i)) || byStatus[fixes.status[i]];
    this.legend = { key, entries: [] };
    if (key !== "status" && label?.texts.length <= 2 * colours.series.length) {
      const entries = label.texts.map((text, code) => [text, colour(label.codes.indexOf(code))]);
      this.legend.entries = entries.filter(([text]) => text).sort((a, b) => alphabetically(a[0], b[0]));
    }
  }
}

// The time slider, over a histogram of the fixes' times.
class Clock {
  constructor(data, onChange) {
    Object.assign(this, { onChange, time: data.fixes.time, from: byId("from"), until: byId("until") });
    this.column = data.fixColumns.find((column) => column.key === "time");
    this.span = this.time.reduce((latest, time) => (time > latest ? time : latest), 0);
    byId("clock").hidden = !(this.span > 0);
    this.from.oninput = () => this.select(Math.min(this.from.value, this.until.value - 1), this.until.value);
    this.until.oninput = () => this.select(this.from.value, Math.max(this.until.value, Number(this.from.value) + 1));
    byId("play").onclick = () => this.play(!this.playing);
    const rail = byId("activity");
    rail.onpointerdown = (event) => (rail.setPointerCapture(event.pointerId), rail.onpointermove(event));
    rail.onpointermove = (event) => {
      if (rail.hasPointerCapture(event.pointerId)) {
        this.slideTo((event.offsetX / rail.clientWidth) * SLIDER_STEPS - this.window / 2);
      }
    };
  }

  // The width that slides: as chosen, or a tenth of the whole.
  get window() {
    const width = this.until.value - this.from.value;
    return width < SLIDER_STEPS ? width : SLIDER_STEPS / 10;
  }

  reset() {
    this.play(false);
    [this.from.value, this.until.value] = [0, SLIDER_STEPS];
  }

  select(from, until) {
    [this.from.value, this.until.value] = [from, until];
    this.from.style.zIndex = Number(from > SLIDER_STEPS / 2); // Or it could be stuck under the other.
    this.onChange();
  }

  slideTo(start) {
    const from = Math.round(Math.min(Math.max(start, 0), SLIDER_STEPS - this.window));
    this.select(from, from + this.window);
  }

  play(isOn) {
    cancelAnimationFrame(this.playing);
    this.playing = null;
    byId("play").setAttribute("aria-label", isOn ? "Pause" : "Play");
    if (!isOn) return;
    const [began, start] = [performance.now(), this.until.value < SLIDER_STEPS ? Number(this.from.value) : 0];
    const advance = () => {
      this.slideTo(start + ((performance.now() - began) / 1000 / PLAY_SECONDS) * SLIDER_STEPS);
      if (this.until.value < SLIDER_STEPS) this.playing = requestAnimationFrame(advance);
      else this.play(false);
    };
    advance();
  }

  // Clears the fixes outside the chosen times from a mask. Those without a time go with them.
  restrict(shown) {
    if (!(this.span > 0)) return;
    const { time, span } = this;
    const [from, until] = [this.from, this.until].map((input) => (input.value / SLIDER_STEPS) * span);
    const bins = new Int32Array(Math.min(Math.max(time.length >> 2, 40), 160));
    let [first, last] = [-1, -1];
    for (let i = 0; i < time.length; i++) {
      if (!shown[i]) continue;
      if (time[i] >= 0) bins[Math.min(Math.floor((time[i] / span) * bins.length), bins.length - 1)]++;
      if (time[i] >= from && time[i] <= until) {
        if (!(time[first] <= time[i])) first = i;
        if (!(time[last] >= time[i])) last = i;
      } else if (from > 0 || until < span) shown[i] = 0;
    }
    const brief = (i) => cell(this.column, i).replace(span > 1 ? /(\.\d{3})\d+/ : /()$/, "$1") + this.column.unit;
    byId("first-time").textContent = first < 0 ? "No fix in this time" : brief(first);
    byId("last-time").textContent = last < 0 ? "" : brief(last);
    this.drawBins(bins, from / span, until / span);
  }

  drawBins(bins, from, until) {
    const { width, height } = byId("activity");
    const pen = byId("activity").getContext("2d");
    const [most, each] = [Math.max(...bins), width / bins.length];
    pen.clearRect(0, 0, width, height);
    pen.fillStyle = "#e3f0f9";
    pen.fillRect(from * width, 0, (until - from) * width, height);
    bins.forEach((count, i) => {
      const tall = count && Math.max((0.9 * height * count) / most, 4);
      pen.fillStyle = (i + 1) / bins.length > from && i / bins.length < until ? "#6aaed6" : "#cfd6de";
      pen.fillRect(i * each, height - tall, each - 1, tall);
    });
  }
}

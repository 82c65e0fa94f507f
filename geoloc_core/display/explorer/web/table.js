// A table of any length, a page at a time.

const PAGE_ROWS = 15;

const alignment = (column) => (column.codes && column.key !== "time" ? "text" : "");

class Listing {
  constructor(holder, columns, length, onPick) {
    Object.assign(this, { columns, onPick, page: 0, chosen: -1, mask: null, sorted: null });
    this.rows = this.order = Int32Array.from({ length }, (_, row) => row);
    this.heads = columns.map((column) =>
      element(
        "th",
        { className: alignment(column) },
        button(column.name, () => this.sortBy(column), { className: "link" }),
      ),
    );
    this.body = element("tbody");
    this.count = element("span");
    const turn = (label, title, page) => button(label, () => this.turnTo(page()), { title });
    this.turners = [
      turn("«", "First page", () => 0),
      turn("‹", "Previous page", () => this.page - 1),
      turn("›", "Next page", () => this.page + 1),
      turn("»", "Last page", () => Infinity),
    ];
    const head = element("thead", {}, element("tr", {}, this.heads));
    holder.append(
      element("div", { className: "scroll" }, element("table", { className: "listing" }, head, this.body)),
      element("div", { className: "pager" }, this.count, this.turners),
    );
    this.turnTo(0);
  }

  // A second click turns the order round. Empty cells come last either way.
  sortBy(column) {
    this.sign = this.sorted === column ? -this.sign : 1;
    this.sorted = column;
    const keys = (column.sortKeys ??= column.values ?? alphabeticalRanks(column));
    const key = (row) => (Number.isNaN(keys[row]) ? Infinity : this.sign * keys[row]);
    this.order = this.order.slice().sort((a, b) => key(a) - key(b) || a - b);
    const direction = this.sign > 0 ? "ascending" : "descending";
    this.heads.forEach((head, i) => head.setAttribute("aria-sort", this.columns[i] === column ? direction : "none"));
    this.filter(this.mask);
  }

  filter(mask) {
    this.mask = mask;
    this.rows = mask ? this.order.filter((row) => mask[row]) : this.order;
    this.turnTo(0);
  }

  choose(row) {
    this.chosen = row;
    const position = this.rows.indexOf(row);
    this.turnTo(position < 0 ? this.page : Math.floor(position / PAGE_ROWS));
  }

  turnTo(page) {
    const last = Math.max(Math.ceil(this.rows.length / PAGE_ROWS) - 1, 0);
    this.page = Math.min(Math.max(page, 0), last);
    const first = this.page * PAGE_ROWS;
    const rows = Array.from(this.rows.subarray(first, first + PAGE_ROWS));
    this.body.replaceChildren(...rows.map((row) => this.line(row)));
    const range = `${whole(first + 1)}–${whole(first + rows.length)} of ${whole(this.rows.length)}`;
    this.count.textContent = rows.length ? range : "None";
    this.turners.forEach((turner, i) => {
      turner.disabled = this.page === (i < 2 ? 0 : last);
      turner.hidden = last === 0;
    });
  }

  line(row) {
    const cells = this.columns.map((column) => {
      const text = cell(column, row);
      const className = column.key === "status" ? `text ${text}` : alignment(column);
      return element("td", { className }, text);
    });
    const onclick = () => this.onPick(row);
    const onkeydown = (event) => event.key === "Enter" && onclick();
    return element("tr", { className: row === this.chosen ? "chosen" : "", tabIndex: 0, onclick, onkeydown }, cells);
  }
}

// S2 comes before S10.
const alphabetically = new Intl.Collator("en", { numeric: true }).compare;

function alphabeticalRanks({ codes, texts }) {
  const ranks = new Float64Array(texts.length);
  const order = texts.map((_, code) => code).sort((a, b) => alphabetically(texts[a], texts[b]));
  order.forEach((code, rank) => (ranks[code] = texts[code] ? rank : NaN));
  return Float64Array.from(codes, (code) => ranks[code] ?? NaN);
}

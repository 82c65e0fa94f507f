// Text on the page. It only ever goes in as text nodes, so a name cannot become markup.

const byId = (id) => document.getElementById(id);

function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

function button(label, onclick, properties = {}) {
  return element("button", { onclick, ariaLabel: properties.title ?? null, ...properties }, label);
}

function mark(shape, colour) {
  const node = element("span", { className: `mark ${shape}` });
  if (colour) node.style.background = colour;
  return node;
}

const whole = (number) => number.toLocaleString("en-US");

// About three significant digits.
function figure(value) {
  if (Number.isNaN(value)) return "";
  const size = Math.abs(value);
  if (size >= 999.5 && size < 1e9) return whole(Math.round(value));
  const rounded = Number(value.toPrecision(3));
  return size >= 1e9 || (size < 1e-4 && size > 0) ? rounded.toExponential() : String(rounded);
}

function distance(metres) {
  const [size, unit] = metres >= 1000 ? [1000, "km"] : metres >= 1 ? [1, "m"] : [0.01, "cm"];
  return `${figure(metres / size)} ${unit}`;
}

// One cell of a column that columns.py made.
function cell(column, row) {
  if (column.format) return column.format(row);
  if (column.codes) return column.texts[column.codes[row]] ?? "";
  const value = column.values[row];
  if (column.decimals === undefined || Number.isNaN(value)) return figure(value);
  return (value / 10 ** column.decimals).toFixed(column.decimals);
}

// Sorting the report's tables, and picking out algorithms. The page is whole without this.
const all = (selector, within = document) => [...within.querySelectorAll(selector)];

function sortKey(cell) {
  const text = cell.textContent.trim();
  const number = text.startsWith("inf") ? Infinity : parseFloat(text.replaceAll(",", ""));
  if (cell.classList.contains("figure") && !Number.isNaN(number)) return [0, number];
  return text === "-" || text === "" ? [2, 0] : [1, text];
}

function compare(a, b) {
  if (typeof a === "string") return a.localeCompare(b, "en", { numeric: true });
  return a < b ? -1 : a > b ? 1 : 0;
}

for (const table of all("table")) {
  const asWritten = [...table.tBodies];
  for (const header of asWritten.length > 1 ? all("th", table) : []) {
    if (!header.textContent) continue;
    header.tabIndex = 0;
    header.onkeydown = (event) => event.key === "Enter" && header.click();
    header.onclick = () => {
      const order = { ascending: "descending", descending: null }[header.ariaSort];
      for (const other of all("th", table)) other.ariaSort = null;
      header.ariaSort = order === undefined ? "ascending" : order;
      const sign = { ascending: 1, descending: -1 }[header.ariaSort];
      const keyed = asWritten.map((body) => [sortKey(body.rows[0].cells[header.cellIndex]), body]);
      if (sign) keyed.sort(([a], [b]) => a[0] - b[0] || sign * compare(a[1], b[1]));
      for (const [, body] of keyed) table.insertBefore(body, table.tFoot);
    };
  }
}

const picked = new Set();
const drawings = new Map(all("img.plot").map((image) => [image, image.src]));

function showPicked() {
  const isOut = (number) => picked.size > 0 && !picked.has(number);
  for (const part of all("[data-a]")) part.hidden = isOut(part.dataset.a);
  for (const key of all("[data-pick]")) {
    key.ariaPressed = picked.has(key.dataset.pick);
    key.classList.toggle("out", isOut(key.dataset.pick));
  }
  document.getElementById("everyone").hidden = picked.size === 0;
  const kept = [...picked].map((number) => `:not([id^="algorithm-${number}-"])`).join("");
  const faded = `<style>[id^="algorithm-"]${kept} { opacity: .12 }</style></svg>`;
  for (const [image, source] of drawings) {
    const [kind, content] = source.split(",");
    image.src = kept ? `${kind},${btoa(atob(content).replace(/<\/svg>\s*$/, faded))}` : source;
  }
}

for (const key of all("[data-pick]")) {
  key.onclick = () => {
    const top = key.getBoundingClientRect().top;
    picked.delete(key.dataset.pick) || picked.add(key.dataset.pick);
    showPicked();
    scrollBy(0, key.getBoundingClientRect().top - top);
  };
}
document.getElementById("everyone").onclick = () => showPicked(picked.clear());

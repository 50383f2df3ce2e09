"use strict";
// Values reach the page only as text nodes. With `data.sheet` there is no server, and answers end in a download.
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const WORDS = { y: "yes", n: "no", u: "unsure" };
const BY_LETTER = 24; // Values up to this long are compared letter by letter, and longer ones word by word.
const MOST_TOKENS = 500; // Finding what two values share takes the square of this.
const LONG = 200; // A longer value scrolls in a box of its own, so that the whole pair stays in view.
let at = 0, finished = false, unsaved = false, busy = null;

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** Both values, with whatever is not in their longest common subsequence marked. */
function marked(one, other) {
  if (!one || !other) return [one, other].map((value) => [value || element("span", "blank", "missing")]);
  const byLetter = Math.max(one.length, other.length) <= BY_LETTER;
  const [x, y] = [one, other].map((value) => (byLetter ? [...value] : value.match(/[\p{L}\p{N}]+|[^]/gu)));
  const [n, m] = [x, y].map((tokens) => Math.min(tokens.length, MOST_TOKENS));
  const same = (i, j) => x[i].toLowerCase() === y[j].toLowerCase();
  const longest = Array.from({ length: n + 1 }, () => new Uint16Array(m + 1));
  for (let i = n - 1; i >= 0; i--)
    for (let j = m - 1; j >= 0; j--)
      longest[i][j] = same(i, j) ? longest[i + 1][j + 1] + 1 : Math.max(longest[i + 1][j], longest[i][j + 1]);
  const shared = [new Set(), new Set()];
  const onlyChance = byLetter && 2 * longest[0][0] < Math.min(n, m) + 1;
  for (let i = 0, j = 0; i < n && j < m && !onlyChance; )
    if (same(i, j)) shared[0].add(i++), shared[1].add(j++);
    else if (longest[i + 1][j] >= longest[i][j + 1]) i++;
    else j++;
  return [x, y].map((tokens, side) => tokens.map((text, k) => (shared[side].has(k) ? text : element("mark", "", text))));
}

function boxed(cell) {
  const length = cell.reduce((sum, part) => sum + (part.textContent ?? part).length, 0);
  if (length <= LONG) return cell;
  const box = Object.assign(element("div", "long"), { tabIndex: 0 });
  for (const part of cell) box.append(part);
  return [box, element("span", "note", `${length.toLocaleString("en")} characters`)];
}

function row(tag, head, cells) {
  return element("tr", "", element("th", "", head), ...cells.map((cell) => element(tag, "", ...boxed(cell))));
}

function showPair(pair) {
  const rows = data.fields.map((name, k) => row("td", name, marked(pair[0].values[k], pair[1].values[k])));
  byId("pair").replaceChildren(row("th", "", pair.map((one) => [one.name])), ...rows);
  const tables = pair.flatMap((one) => {
    const lines = one.around.map((other) => row("td", other.name, [other.how, ...other.values].map((text) => [text])));
    const table = element("table", "", row("th", "", ["", ...data.fields].map((name) => [name])), ...lines);
    return [element("h3", "", `Around ${one.name}`), lines.length ? element("div", "scroll", table) : element("p", "note", "None.")];
  });
  byId("around").replaceChildren(...tables);
}

function interval(name) {
  const [mid, low, high] = ["", "_low", "_high"].map((end) => 100 * data.outlook[name + end]);
  const bar = element("i", "");
  Object.assign(bar.style, { marginLeft: `${low}%`, width: `${high - low}%` });
  const note = element("span", "note", `95%: ${low.toFixed(1)}% to ${high.toFixed(1)}%`);
  return element("div", "tile", `Audited ${name}`, element("b", "", `${mid.toFixed(1)}%`), note, element("span", "range", bar));
}

function lesson({ answers, gained, lost, count_more: more, count_less: less }) {
  if (!gained && !lost) return `After ${answers} answers, the model's decisions on other pairs stand.`;
  return (
    `After ${answers} answers, about ${lost.toLocaleString("en")} pairs would stop looking like matches, ` +
    `and ${gained.toLocaleString("en")} would start.` +
    (more.length ? ` A difference counts for more in: ${more.join(", ")}.` : "") +
    (less.length ? ` It counts for less in: ${less.join(", ")}.` : "")
  );
}

function show() {
  const total = data.pairs.length, done = data.answers.filter(Boolean).length, over = finished || at >= total;
  byId("question").textContent = over ? "Done" : "Are these the same?";
  byId("place").textContent = (over ? "" : `Pair ${at + 1} of ${total}. `) + `${done} answered.`;
  Object.assign(byId("progress"), { max: total || 1, value: done });
  byId("pair").hidden = byId("more").hidden = over;
  byId("ending").hidden = !over;
  byId("keys").hidden = finished;
  byId("kept").textContent = data.sheet ? `Download the answers as ${data.file}, then run:` : `The answers are in ${data.file}. Next, run:`;
  byId("next").textContent = data.next;
  if (!over) showPair(data.pairs[at]);
  for (const [key, word] of Object.entries(WORDS)) {
    const button = document.querySelector(`[data-key="${key}"]`);
    button.hidden = over;
    button.setAttribute("aria-pressed", data.answers[at] === word);
  }
  const figures = ["precision", "recall"].filter((name) => data.outlook[name] != null);
  byId("outlook").replaceChildren(
    data.outlook.answers ? element("p", "tile", lesson(data.outlook)) : element("div", "tiles", ...figures.map(interval)),
  );
}

async function post(action, body) {
  const reply = await fetch(action, { method: "POST", body: JSON.stringify(body) }).catch(() => {
    throw new Error("The server has stopped. Run the same command again to go on; all earlier answers are kept.");
  });
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

/** A browser may refuse storage to a file; the page then only warns before it is left. */
function storage(use) {
  try {
    return use(localStorage);
  } catch {
    return null;
  }
}

async function answer(word) {
  if (data.sheet) {
    data.answers[at] = word;
    unsaved = storage((store) => store.setItem(data.sheet.name, JSON.stringify(data.answers))) === null;
  } else {
    const state = await post("answer", { row: at, match: word, had: data.pairs.length });
    Object.assign(data, state, { pairs: data.pairs.concat(state.pairs) });
  }
  at += 1;
}

function download() {
  const [header, ...rows] = data.sheet.cells, match = header.indexOf("match");
  const filled = rows.map((cells, k) => cells.map((cell, place) => (place === match ? data.answers[k] : cell)));
  const lines = [header, ...filled].map((cells) => cells.map((cell) => `"${cell.replaceAll('"', '""')}"`).join(",") + "\n");
  const href = URL.createObjectURL(new Blob(["\ufeff", ...lines], { type: "text/csv" }));
  Object.assign(element("a", ""), { href, download: data.file }).click();
  unsaved = false;
}

async function act(key) {
  if (finished) return;
  try {
    if (key in WORDS && at < data.pairs.length) await answer(WORDS[key]);
    else if (key === "b") at = Math.max(at - 1, 0);
    else if (key === "r") byId("more").open = !byId("more").open;
    else if (key === "f" && data.sheet) download();
    else if (key === "f") finished = Boolean(await post("finish", {}));
    byId("trouble").hidden = true;
  } catch (error) {
    Object.assign(byId("trouble"), { hidden: false, textContent: `Not saved. ${error.message}` });
  }
  show();
}

/** A key that is pressed while an answer is on its way is dropped: it would answer a pair that nobody has seen. */
function press(key) {
  busy ??= act(key).finally(() => (busy = null));
}

if (data.sheet) data.answers = storage((store) => JSON.parse(store.getItem(data.sheet.name))) ?? data.answers;
at = data.answers.includes("") ? data.answers.indexOf("") : data.pairs.length;
addEventListener("keydown", (event) => {
  const key = event.key === "ArrowLeft" ? "b" : event.key.toLowerCase();
  if (!(event.ctrlKey || event.metaKey || event.altKey || event.repeat) && /^[ynubrf]$/.test(key)) press(key);
});
for (const button of document.querySelectorAll("button")) button.addEventListener("click", () => press(button.dataset.key));
addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
show();

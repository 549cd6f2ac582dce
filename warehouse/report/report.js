const draw = (holder, spec) => vegaEmbed(holder, spec, { actions: false, renderer: "svg" });

// A chart takes its width from the page, so the report's are drawn only once it is in view.
function drawReport() {
  for (const script of document.querySelectorAll("main .chart > script")) {
    draw(script.parentElement, JSON.parse(script.textContent));
    script.remove();
  }
}

// Strings become text nodes, so nothing in the data is ever read as HTML.
function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function table({ header, labels }, rows) {
  const line = (cells, tag) =>
    element("tr", {}, ...cells.map((cell, n) => element(n ? tag : "th", { className: n < labels ? "text" : "" }, cell)));
  const parts = [element("thead", {}, line(header, "th")), element("tbody", {}, ...rows.map((row) => line(row, "td")))];
  return element("div", { className: "scroll", tabIndex: 0 }, element("table", {}, ...parts));
}

const sheet = document.getElementById("sheet");
const chooser = document.getElementById("chooser");
const reportTitle = document.title;
let sheets;

function fillSheet(name, page) {
  document.title = sheet.querySelector("h1").textContent = name;
  const body = sheet.lastElementChild;
  body.replaceChildren();
  for (const [shared, own] of page) {
    const part = sheets.parts[shared];
    const holder = part.spec && element("div", { className: "chart", role: "img", ariaLabel: "Chart: the trend" });
    body.append(holder || (part.header ? table(part, own) : element(part.tag, { className: part.style }, part.text)));
    if (holder) {
      const values = own.map((row) => Object.fromEntries(part.columns.map((column, n) => [column, row[n]])));
      draw(holder, { ...part.spec, data: { values } });
    }
  }
}

// The address says which is in view, so the browser's Back works and a page can be linked to.
function show() {
  const number = location.hash.match(/^#page-(\d+)$/)?.[1];
  const name = chooser?.querySelector("select").options[number]?.textContent;
  const wasOpen = !sheet.hidden;
  sheet.hidden = name === undefined;
  document.body.classList.toggle("one-sheet", !sheet.hidden);
  if (sheet.hidden) {
    document.title = reportTitle;
    drawReport();
    if (wasOpen) chooser.scrollIntoView({ block: "center" });
  } else {
    sheets ??= JSON.parse(document.getElementById("sheets").textContent);
    fillSheet(name, sheets.pages[number]);
    sheet.querySelector("h1").focus();
    scrollTo(0, 0);
  }
}

chooser?.addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = `page-${chooser.querySelector("select").selectedIndex}`;
});
sheet.querySelector("button").addEventListener("click", () => print());
addEventListener("hashchange", show);
show();

// Paper cannot unfold a table. One that would run to many pages prints only if the reader has unfolded it.
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details:not(.numbers)")) {
    folded.open ||= folded.querySelectorAll("tr").length <= 250;
  }
});

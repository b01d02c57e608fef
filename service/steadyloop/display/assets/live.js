// Polls the unit's state, shows it, and says so when it is no longer current.
"use strict";

const POLL_MS = 1000;
const PATIENCE_MS = 4000;

const byId = (id) => document.getElementById(id);
const unit = document.body.dataset.unit;
let heard = performance.now();
let staleness = null;

// Only on a change, so that a selection or a screen reader is not disturbed every second.
function replace(holder, items, make) {
  const content = JSON.stringify(items);
  if (holder.dataset.content !== content) holder.replaceChildren(...items.map(make));
  holder.dataset.content = content;
}

function showStatements(id, statements) {
  replace(byId(id).querySelector("div"), statements, ({ text, detail, level }) => {
    const block = element("div");
    block.append(element("p", `headline ${level}`, text), element("p", "detail", detail));
    return block;
  });
}

function showUnits(units) {
  replace(byId("units"), units.length > 1 ? units : [], ({ name, text, level }) => {
    const link = element("a", level, `${name}: ${text}`);
    link.href = `?${new URLSearchParams({ unit: name })}`;
    if (name === unit) link.setAttribute("aria-current", "page");
    return link;
  });
}

async function showTrends(sections) {
  const trends = byId("trends");
  const shape = JSON.stringify(sections.map(({ title, charts }) => [title, charts.length]));
  if (trends.dataset.shape !== shape) {
    trends.dataset.shape = shape;
    for (const plot of trends.querySelectorAll(".plot")) Plotly.purge(plot);
    trends.replaceChildren(
      ...sections.map(({ title, charts }) => {
        const section = element("section");
        section.style.setProperty("--charts", charts.length);
        section.append(element("h2", "", title), element("div", "charts"));
        arrangeFigures(section.lastChild, charts);
        return section;
      }),
    );
  }
  await Promise.all(sections.map(({ charts }, i) => drawCharts(trends.children[i].lastChild, charts, false)));
}

function showStaleness() {
  const silence = performance.now() - heard;
  const silent = `The service has not answered for ${Math.round(silence / 1000)} s.`;
  const cause = silence > PATIENCE_MS ? silent : staleness;
  const banner = { hidden: !cause, className: "alarm", textContent: cause ? `Stale data. ${cause}` : "" };
  Object.assign(byId("stale"), banner);
  document.body.classList.toggle("stale", Boolean(cause));
  document.body.classList.toggle("silent", silence > PATIENCE_MS);
}

async function fetchState() {
  const query = new URLSearchParams({ unit, ...(byId("window").value && { scans: byId("window").value }) });
  try {
    const response = await fetch(`api/state?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) });
    return response.ok ? await response.json() : null;
  } catch {
    return null; // the banner tells of it
  }
}

async function show(state) {
  heard = performance.now();
  staleness = state.stale;
  showStaleness();
  replace(byId("window"), state.windows, ({ scans, text }) => new Option(text, scans, false, scans === state.scans));
  showUnits(state.units);
  for (const id of ["mode", "faults", "timing"]) showStatements(id, state[id]);
  byId("timing").querySelector("meter").value = state.budget_used;
  await showTrends(state.sections);
}

async function poll() {
  try {
    const state = await fetchState();
    if (state) await show(state);
  } finally {
    setTimeout(poll, POLL_MS);
  }
}

setInterval(showStaleness, 500);
poll();

// Draws the charts of display/chart.py with plotly.js. Lines differ by dash and weight, not colour.
"use strict";

const DASHES = { solid: "", dash: "7,4", dot: "2,3", longdash: "14,4", dashdot: "8,3,2,3" };
const ROLES = {
  value: { color: "#1f2124", width: 1.5, dash: "solid" },
  held: { color: "#1f2124", width: 1.5, dash: "solid", shape: "hv" },
  reading: { color: "#8d9298", width: 3, dots: true },
  band: { color: "#b9bdc1", width: 1, dash: "solid" },
  truth: { color: "#a9adb2", width: 4, dash: "solid" },
  setpoint: { color: "#3c4045", width: 1.2, dash: "dash", shape: "hv" },
  limit: { color: "#6d7278", width: 1, dash: "dashdot", shape: "hv" },
  plan: { color: "#1f2124", width: 2, dash: "dot" },
  mark: { color: "#1f2124", width: 9, dots: true, labelled: true },
  span: { color: "#8d9298", width: 12, dash: "solid" },
  alarm: { color: "#e0a100", width: 12, dash: "solid" },
};

function element(name, className = "", text = "") {
  return Object.assign(document.createElement(name), { className, textContent: text });
}

// plotly.js reads tags in its labels, and a user's names must stay text.
function plain(text) {
  return text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
}

function looksOf(lines) {
  const dashes = Object.keys(DASHES);
  let count = 0;
  return lines.map(({ role }) => {
    if (role !== "series") return ROLES[role];
    const n = count++;
    const dash = dashes[n % dashes.length];
    return n % 2 ? { color: "#80858b", width: 2.4, dash } : { color: "#1f2124", width: 1.4, dash };
  });
}

function traceOf(line, look) {
  const lone = (i) => line.y[i] !== null && line.y[i - 1] == null && line.y[i + 1] == null;
  const few = line.y.length <= 12 && ["value", "series"].includes(line.role);
  const sizes = line.y.map((_, i) => (few || lone(i) ? Math.max(look.width, 6) : 0));
  return {
    type: "scatter",
    name: plain(line.name),
    x: line.x,
    y: line.y,
    ...(look.labelled && { text: plain(line.name), textposition: "top right", cliponaxis: false }),
    mode: look.labelled ? "markers+text" : look.dots ? "markers" : sizes.some(Boolean) ? "lines+markers" : "lines",
    marker: { color: look.color, size: look.dots ? look.width : sizes, opacity: 1, line: { width: 0 } },
    line: {
      color: look.color,
      width: look.width,
      shape: look.shape ?? "linear",
      dash: DASHES[look.dash] ? DASHES[look.dash].replaceAll(",", "px,") + "px" : "solid",
    },
  };
}

function swatchOf(look) {
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const line = svg.appendChild(document.createElementNS(svg.namespaceURI, "path"));
  line.setAttribute("d", "M2 5H26");
  line.setAttribute("stroke", look.color);
  line.setAttribute("stroke-width", look.width);
  line.setAttribute("stroke-dasharray", look.dots ? "0,7" : DASHES[look.dash]);
  if (look.dots) line.setAttribute("stroke-linecap", "round");
  return svg;
}

function layoutOf(chart, zoomable) {
  const axis = { gridcolor: "#dcdee1", zeroline: false, automargin: true, fixedrange: !zoomable };
  const rows = { tickvals: chart.rows.map((_, i) => i), ticktext: chart.rows.map(plain) };
  return {
    margin: { l: 44, r: 8, t: 6, b: 36 },
    font: { family: "system-ui, sans-serif", size: 11, color: "#55595f" },
    paper_bgcolor: "#f2f3f4",
    plot_bgcolor: "#f2f3f4",
    showlegend: false,
    hovermode: "closest",
    xaxis: {
      ...axis,
      type: chart.log_x ? "log" : "linear",
      ...(chart.log_x && { tickvals: chart.lines[0]?.x, tickformat: ".3~g" }),
      range: chart.x_range,
      zeroline: !zoomable,
      zerolinecolor: "#8d9298",
      exponentformat: "SI",
      title: { text: plain(chart.x_label), standoff: 4, font: { size: 11 } },
    },
    yaxis: { ...axis, range: chart.y_range, exponentformat: "SI", ...(chart.rows.length ? rows : {}) },
  };
}

function fillFigure(figure, chart, zoomable) {
  const [title, caption, plot, legend] = figure.children;
  const looks = looksOf(chart.lines);
  title.textContent = chart.title;
  caption.replaceChildren(...(chart.alert ? [element("span", "warning", chart.alert)] : []), chart.caption);
  const pairs = chart.rows.length ? [] : chart.lines.map((line, i) => [line.name, looks[i]]);
  const named = new Map(pairs.filter(([, look]) => !look.labelled));
  legend.replaceChildren(
    ...[...named].map(([name, look]) => {
      const item = element("span");
      item.append(swatchOf(look), name);
      return item;
    }),
  );
  const traces = chart.lines.map((line, i) => traceOf(line, looks[i]));
  const options = { displayModeBar: false, responsive: true, showTips: false };
  return Plotly.react(plot, traces, layoutOf(chart, zoomable), options);
}

// Makes `holder` hold a figure for each of `charts`, and reuses those that it has.
function arrangeFigures(holder, charts) {
  while (holder.children.length > charts.length) {
    Plotly.purge(holder.lastChild.querySelector(".plot"));
    holder.lastChild.remove();
  }
  while (holder.children.length < charts.length) {
    holder
      .appendChild(element("figure"))
      .append(element("h3"), element("div", "detail"), element("div", "plot"), element("div", "legend"));
  }
}

function drawCharts(holder, charts, zoomable) {
  arrangeFigures(holder, charts);
  return Promise.all(charts.map((chart, i) => fillFigure(holder.children[i], chart, zoomable)));
}

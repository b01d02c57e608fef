"use strict";

const holders = document.querySelectorAll("main .charts");
const drawn = JSON.parse(document.getElementById("charts").textContent).map((charts, i) =>
  drawCharts(holders[i], charts, true),
);
Promise.all(drawn).then(() => document.body.classList.add("drawn"));

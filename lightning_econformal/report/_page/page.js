// The page reads well without this script. Users' text only ever goes through textContent.
(() => {
  function startLevelControl(control) {
    const slider = control.querySelector("input");
    const levels = [...control.querySelectorAll("tbody")];
    const show = () => {
      levels.forEach((body, place) => (body.hidden = place !== Number(slider.value)));
      const alpha = levels[slider.value].dataset.alpha;
      control.querySelector("output").textContent = alpha;
      slider.setAttribute("aria-valuetext", alpha);
    };
    slider.addEventListener("input", show);
    show();
  }

  function startTable(holder) {
    const rows = JSON.parse(holder.querySelector("script").textContent);
    const [search, body, more, count] = ["input", "tbody", "button.more", ".count"].map((name) =>
      holder.querySelector(name),
    );
    const headers = [...holder.querySelectorAll("th")];
    const names = new Intl.Collator(undefined, { numeric: true });
    const step = body.rows.length;
    let limit = step;

    function show() {
      const wanted = search.value.trim().toLowerCase();
      const found = rows.filter((row) => row[0].toLowerCase().includes(wanted));
      body.replaceChildren();
      for (const row of found.slice(0, limit)) {
        const line = body.insertRow();
        for (const cell of row) {
          Object.assign(line.insertCell(), { textContent: cell, className: cell.length > 24 ? "long" : "" });
        }
      }
      more.hidden = found.length <= limit;
      count.textContent = `Showing ${body.rows.length} of ${found.length.toLocaleString("en")}.`;
    }

    function sortBy(column) {
      const sign = headers[column].getAttribute("aria-sort") === "ascending" ? -1 : 1;
      headers.forEach((header) => header.removeAttribute("aria-sort"));
      headers[column].setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
      const values = new Map(rows.map((row) => [row, Number(row[column].split(/[% ]/)[0].replaceAll(",", "").replace("inf", "Infinity"))]));
      const isText = column === 0 || rows.some((row) => Number.isNaN(values.get(row)));
      rows.sort((a, b) => sign * (isText ? names.compare(a[column], b[column]) : values.get(a) - values.get(b) || 0));
      show();
    }

    headers.forEach((header, column) => {
      const button = Object.assign(document.createElement("button"), { textContent: header.textContent });
      header.replaceChildren(button);
      header.addEventListener("click", () => sortBy(column));
    });
    search.addEventListener("input", () => {
      limit = step;
      show();
    });
    more.addEventListener("click", () => {
      limit += 100;
      show();
    });
    show();
  }

  // A notebook can hold several reports, each with a copy of this script.
  for (const page of document.querySelectorAll(".econformal:not(.scripted)")) {
    page.classList.add("scripted");
    page.querySelectorAll(".levels").forEach(startLevelControl);
    page.querySelectorAll(".searchable").forEach(startTable);
  }
})();

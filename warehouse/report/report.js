// Draws each chart from the specification inside it.
for (const holder of document.querySelectorAll(".chart")) {
  const spec = JSON.parse(holder.firstElementChild.textContent);
  vegaEmbed(holder, spec, { actions: false, renderer: "svg" });
}

// Paper cannot unfold a table.
addEventListener("beforeprint", () => {
  for (const folded of document.querySelectorAll("details:not(.numbers)")) folded.open = true;
});

// Each screen has an address, which Back and Forward go through.
function showAddress(address) {
  if (location.pathname !== address) history.pushState(null, "", address);
}
addEventListener("popstate", () => emitEvent("address", location.pathname));

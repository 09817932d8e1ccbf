"""Headless Chromium, and what a page has drawn."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
PIXELS_OF_COLOUR = """async (wanted) => {
  await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
  const canvas = document.querySelector("canvas");
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  const found = [];
  for (let i = 0; i < data.length; i += 4) {
    if (wanted.every((value, k) => data[i + k] === value)) found.push(i / 4);
  }
  return found;
}"""


@contextmanager
def chromium(unavailable):
    found = (shutil.which(name) for name in ("chromium", "chromium-browser", "google-chrome"))
    program = next(filter(None, found), None) or unavailable("no chromium on PATH")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET.split())


def drawn(page, ink):
    """The pixels of the map that have exactly that colour, as indices."""
    return page.evaluate(PIXELS_OF_COLOUR, list(bytes.fromhex(ink[1:])))


def cut_off(page):
    """What is wider than the screen, or hides part of itself behind a sideways scroll."""
    return page.evaluate(
        """() => [...document.querySelectorAll("html, section, .table, dl")]
          .filter((each) => each.scrollWidth > Math.min(each.clientWidth, screen.width) + 1)
          .map((each) => each.outerHTML.slice(0, 80))"""
    )

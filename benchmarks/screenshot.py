"""Picture the top of a run's report, down to its first chart: python benchmarks/screenshot.py RUN OUT.png"""

import argparse
import shutil
from io import BytesIO
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH = 1200
MOST_BYTES = 250_000
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def photograph(report: Path, browser_path: str) -> Image.Image:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=browser_path, args=[*QUIET, "--disable-lcd-text"])
        page = browser.new_page(viewport={"width": WIDTH, "height": 900}, device_scale_factor=1.5)
        page.goto(report.resolve().as_uri())
        page.wait_for_selector(".chart[data-state=drawn]")
        bottom = page.locator("figure").first.evaluate("figure => figure.getBoundingClientRect().bottom")
        clip = {"x": 0, "y": 0, "width": WIDTH, "height": bottom + 14}
        return Image.open(BytesIO(page.screenshot(full_page=True, clip=clip))).convert("RGB")


def small_png(picture: Image.Image) -> bytes:
    """Use a palette, and give up resolution until the file is small enough."""
    while True:
        file = BytesIO()
        picture.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(file, "PNG", optimize=True)
        if file.tell() < MOST_BYTES:
            return file.getvalue()
        picture = picture.resize((picture.width * 5 // 6, picture.height * 5 // 6), Image.Resampling.LANCZOS)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--browser", default=shutil.which("chromium"), help="by default chromium on PATH")
    arguments = parser.parse_args()
    if not (report := arguments.run / "report.html").exists():
        parser.error(f"{report} does not exist. Finish the run first.")
    if not arguments.browser:
        parser.error("chromium is not on PATH. Install it, or name a browser with --browser.")
    arguments.out.write_bytes(small_png(photograph(report, arguments.browser)))


if __name__ == "__main__":
    main()

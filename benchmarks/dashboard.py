"""Photograph the Ray dashboard during a search.

python benchmarks/dashboard.py benchmarks/experiments/pvod-day.yaml docs/images/dashboard.png
"""

import shutil
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

import pvray
from pvray.cluster.launch import connect

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
ONLY_TRIALS = """for (const row of document.querySelectorAll("tbody tr"))
    if (!/rung|Head/.test(row.innerText)) row.style.display = "none";"""


def photograph(url: str, token: str, run: Path, picture: str) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=OFFLINE)
        headers = {"Authorization": f"Bearer {token}"}
        page = browser.new_page(viewport={"width": 1500, "height": 830}, extra_http_headers=headers)
        while len(list(run.glob("search/*/tune-*/*/params.json"))) < 2:
            time.sleep(1)
        page.goto(f"{url}/#/cluster")
        page.get_by_text("rung").first.wait_for(timeout=30_000)
        page.evaluate(ONLY_TRIALS)
        page.screenshot(path=picture)
    Image.open(picture).quantize(128).save(picture, optimize=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, connect(None, Path(folder, "ray.log")) as cluster:
        run, token = Path(folder, "run"), cluster.token_file.read_text()
        with ThreadPoolExecutor() as pool:
            taken = pool.submit(photograph, f"http://{cluster.dashboard}", token, run, sys.argv[2])
            pvray.run(sys.argv[1], run, preset="fast", budget="40s", until="tune")
        taken.result()

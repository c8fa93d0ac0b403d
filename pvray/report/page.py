"""The two pages: a run's report, and the explanation of one forecast."""

from pvray.bundle.run_folder import RunFolder
from pvray.report.blocks import Column, Page, Section, Table
from pvray.report.html import render


def write_report(folder: RunFolder) -> None:
    columns = [Column("model", "Model"), Column("nmae", "nMAE %", ".2f"), Column("nrmse", "nRMSE %", ".2f")]
    board = Section("Leaderboard", [Table.of(folder.leaderboard(), columns)])
    page = Page(folder.record().experiment.name, "Scores cover daylight.", "", [], [], [board], "")
    (folder.root / "report.html").write_bytes(render(page).encode())

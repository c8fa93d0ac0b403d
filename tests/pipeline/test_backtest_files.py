import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from pvray.pipeline.stages.backtest import _row_groups
from pvray.storage import Location


def test_a_plants_forecasts_are_copied_without_holding_the_whole_file(tmp_path):
    file, values = tmp_path / "forecasts.parquet", np.random.default_rng(0).random(2_000_000)
    pq.write_table(pa.table({"forecast_kw": values}), file, row_group_size=100_000)
    before, rows, held = pa.total_allocated_bytes(), 0, 0
    for table in _row_groups(Location.of(file)):
        rows, held = rows + len(table), max(held, pa.total_allocated_bytes() - before)
    assert rows == len(values)
    assert held < values.nbytes / 2

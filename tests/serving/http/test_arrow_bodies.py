from datetime import UTC, datetime

import pyarrow as pa

from pvray.client import ARROW

NOON = datetime(2024, 4, 3, 12, tzinfo=UTC)
ROW = {"request": '{"plant": "north"}', "history": {"time": [NOON], "power_kw": [3]}}


def stream(*rows, **options):
    table = pa.Table.from_pylist(list(rows))
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(**options)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def history(**changes):
    return stream(ROW | {"history": ROW["history"] | changes})


def test_what_pyarrow_makes_of_plain_values_is_taken_and_mistakes_are_named(http):
    def send(body):
        return http.post("/v1/observations", content=body, headers={"Content-Type": ARROW})

    assert send(stream(ROW)).status_code == 200
    assert http.get("/v1/plants/north/observations").json() == {"time": ["2024-04-03T12:00:00Z"], "power_kw": [3]}
    for body, detail in (
        (b"{}", "body: this is not an Arrow stream"),
        (stream(ROW)[:-40], "body: this is not an Arrow stream"),
        (stream(ROW, compression="zstd"), "body: write the Arrow stream without compression"),
        (stream(ROW, ROW), "body: this route takes one row"),
        (stream(ROW | {"plant": "north"}), "body: the columns must be"),
        (stream(ROW | {"request": "[]"}), "request: each must be a JSON object"),
        (stream(ROW | {"request": '{"plnt": "north"}'}), "plnt: there is no such field"),
        (history(time=[NOON.replace(tzinfo=None)]), "history.time: this must be a list of timestamps with a zone"),
        (history(time=[NOON, None]), "history.time: a time is null"),
        (history(power_kw=["3"]), "history.power_kw: this must be a list of numbers"),
        (history(power_kw=[3, 4]), "history.power_kw: there are 2 values for 1 times"),
        (history(power_kw=[3] * 50_001), "history.power_kw: a table may have 50000 rows"),
    ):
        response = send(body)
        assert (response.status_code, response.json()["detail"][: len(detail)]) == (422, detail)

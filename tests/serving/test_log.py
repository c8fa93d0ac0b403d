from pvray.serving import log


def test_a_long_log_moves_aside_and_its_writers_go_on(tmp_path, monkeypatch):
    monkeypatch.setattr(log, "_MOST_BYTES", 100)
    with (file := tmp_path / log.NAME).open("a", buffering=1) as writer:
        for line in range(100):
            writer.write(f"line {line}\n")
            log.bound(file)
    assert sorted(each.stat().st_size < 120 for each in tmp_path.iterdir()) == [True, True]
    assert ((tmp_path / f"{log.NAME}.1").read_text() + file.read_text()).endswith("line 98\nline 99\n")

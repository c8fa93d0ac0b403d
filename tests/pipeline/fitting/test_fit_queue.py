from pvray.pipeline.fitting.fit_queue import FitQueue


def test_a_fit_that_was_under_way_is_handed_out_again_after_a_restart():
    queue = FitQueue(["a", "b", "c"])
    assert [queue.take("first"), queue.take("first")] == [0, 1]
    queue.finish(0, None)
    assert [queue.take("second") for _ in range(3)] == [1, 2, None]


def test_a_family_that_fails_or_keeps_killing_its_worker_is_dropped_and_the_rest_go_on():
    queue = FitQueue(["raises", "raises", "kills", "works"])
    queue.finish(queue.take("0"), "ValueError: no")
    assert [queue.take(group) for group in "0123"] == [2, 2, 2, 3]
    assert queue.failures() == {
        "raises": "ValueError: no",
        "kills": "its worker kept dying, perhaps for lack of memory",
    }

import threading
import time
from contextlib import suppress

from pvray.serving.members import Members
from tests.serving.support import wait_until


def test_the_time_limit_holds_for_each_call_and_not_for_all_together():
    members = Members(0.5, {"slow": lambda bundle, windows: time.sleep(0.05) or windows})
    assert members.supervise(None, lambda run: [run("slow", at) for at in range(12)]) == list(range(12))


def test_work_starts_again_without_a_member_that_overruns_and_its_first_try_goes_no_further():
    released, finished = threading.Event(), []
    members = Members(0.2, {"hung": lambda *_: released.wait(30), "sound": lambda *_: "sound"})

    def work(run):
        with suppress(Exception):
            run("hung", None)
        finished.append(run("sound", None))

    def is_back(run):
        with suppress(TimeoutError):
            return run("hung", None)

    members.supervise(None, work)
    assert not members.supervise(None, is_back)
    released.set()
    wait_until(lambda: members.supervise(None, is_back))
    assert finished == ["sound"]

import threading
import time
from contextlib import suppress
from types import SimpleNamespace

from pvray.serving.service.members import Members
from tests.serving.support import wait_until

BUNDLE = SimpleNamespace(version="one")


def test_the_time_limit_holds_for_each_call_and_not_for_all_together():
    members = Members(0.5, {"slow": lambda bundle, windows: time.sleep(0.05) or windows})
    assert members.supervise(BUNDLE, lambda run: [run("slow", at) for at in range(12)]) == list(range(12))


def test_work_starts_again_without_a_member_that_overruns_and_its_first_try_goes_no_further():
    released, finished = threading.Event(), []
    members = Members(
        0.2,
        {"hung": lambda bundle, _: released.wait(30) if bundle is BUNDLE else "another's", "sound": lambda *_: "sound"},
    )

    def work(run):
        with suppress(Exception):
            run("hung", None)
        finished.append(run("sound", None))

    def is_back(run):
        with suppress(TimeoutError):
            return run("hung", None)

    members.supervise(BUNDLE, work)
    assert not members.supervise(BUNDLE, is_back)
    other = SimpleNamespace(version="another")
    assert members.supervise(other, is_back) == "another's"
    released.set()
    wait_until(lambda: members.supervise(BUNDLE, is_back))
    assert finished == ["sound"]

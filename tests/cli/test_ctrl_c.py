import subprocess
import sys

SCRIPT = """
import atexit, sys, threading
from pvray.cli import main

@main.app.command()
def interrupted():
    atexit.register(threading.Event().wait)
    print("so far")
    raise KeyboardInterrupt

main._EXIT_SECONDS, sys.argv = 0.5, ["pvray", "interrupted"]
main.main()
"""


def test_ctrl_c_ends_the_command_although_a_library_hangs_at_exit():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=60, check=False)
    assert (done.returncode, done.stdout) == (130, "so far\n")

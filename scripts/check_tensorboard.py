"""Check in a real browser that the printed link shows failed trials at once: python scripts/check_tensorboard.py [PNG]

It needs Chromium on the PATH, or its path in CHROMIUM. Nothing leaves this machine.
"""

import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

# Undamped at the edge of stability, so that most trials diverge, but not all.
SWEEP = "algorithm=bamp algorithm.adaptive=false algorithm.damping=0.69 trials=16 system.antennas=160 system.slots=64"
SWEEP += " system.elements=64 system.users=32 system.pilots=32 system.known_rows=48"
QUIET = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
QUIET += " --disable-component-update --disable-sync --window-size=1366,768 --virtual-time-budget=15000"


def output_of(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=600).stdout


def main() -> None:
    if not (browser := os.environ.get("CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")):
        sys.exit("Chromium is not on the PATH")
    with tempfile.TemporaryDirectory() as folder, socket.socket() as probe:
        report = output_of(sys.executable, "-m", "rismp_torch", *SWEEP.split(), f"hydra.run.dir={folder}/run")
        failed = re.search(r"(\d+) of 16 diverged", report)[1]
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        page = Path(folder, "run/tensorboard/open.html").read_text()
        link = re.search(r'http://localhost[^"]+', page)[0].replace("localhost:6006", f"127.0.0.1:{port}")
        serve = ["--logdir", f"{folder}/run/tensorboard", "--host", "127.0.0.1", "--port", str(port)]
        with subprocess.Popen([sys.executable, "-m", "tensorboard.main", *serve], stderr=subprocess.PIPE) as server:
            try:
                next(line for line in server.stderr if b"http://" in line)
                time.sleep(3)  # It reads the events after it has begun to listen.
                flags = [*QUIET.split(), f"--user-data-dir={folder}/profile"]
                flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
                flags += [f"--screenshot={Path(each).absolute()}" for each in sys.argv[1:2]]
                page = output_of(browser, *flags, "--dump-dom", link)
            finally:
                server.terminate()
    pinned = re.search(r"<metrics-pinned-view\b.*</metrics-pinned-view>", page, re.DOTALL)
    if not pinned or f"{failed} of 16 trials diverged" not in pinned[0] or "<img" not in pinned[0]:
        sys.exit(f"{failed} of 16 trials diverged, but the first screen does not show it")
    print(f"The first screen shows that {failed} of 16 trials diverged.")


if __name__ == "__main__":
    main()

"""Write the files of this folder. It runs on the released code: see ../README.md."""

import json
import shutil
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

from tests.support.problems import wave, wave_of_any_speed
from tests.support.processes import Client, Launcher
from tests.support.servers import Postgres, Redis
from tests.support.waiting import wait_for

HERE = Path(__file__).parent
QUERY = {"time": 0.25, "points": [[0.1, 0.6], [0.7, 0.9]]}


def killed_at_work(launcher):
    """Leave a key with a finished, a running and a queued job. Return what was served."""
    key = launcher.run("keys", "create", "Ada").stdout.strip()
    serve = launcher.start("serve", evaluators=0)
    client = Client(serve.url())
    client.headers["Authorization"] = f"Bearer {key}"
    finished = client.until(client.submit(wave_of_any_speed()), status="succeeded")
    values = client.post(finished["links"]["evaluate"], json=QUERY).json()["values"]
    running, queued = client.submit(wave(steps=40, targets="previous")), client.submit(wave())
    early = {"time": 0.05, "points": [[0]]}
    wait_for(lambda: client.post(f"/v1/jobs/{running}/evaluate", json=early).is_success, "steps")
    serve.kill_all()
    jobs = {"finished": finished, "running": running, "queued": queued}
    return {"key": key, "query": QUERY, "values": values, **jobs}


def main():
    served = {}
    with tempfile.TemporaryDirectory() as directory:
        with closing(Launcher(Path(directory))) as launcher:
            served["sqlite"] = killed_at_work(launcher)
        shutil.make_archive(str(HERE / "data"), "xztar", launcher.settings["data_dir"])
        with closing(Postgres()) as postgres, closing(Redis()) as redis:
            urls = {"database_url": postgres.new_database(), "broker_url": redis.url}
            with closing(Launcher(Path(directory), **urls)) as launcher:
                served["postgresql"] = killed_at_work(launcher)
            dump = ["pg_dump", "--format=custom", f"--file={HERE / 'postgresql.dump'}"]
            subprocess.run([*dump, urls["database_url"]], check=True)
    (HERE / "served.json").write_text(json.dumps(served, indent=1) + "\n")


if __name__ == "__main__":
    main()

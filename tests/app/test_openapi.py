"""Schemathesis: whatever is sent, the answer is one that the OpenAPI document lists."""

import subprocess
import sys

from tests.support.problems import wave_of_any_speed
from tests.support.processes import Client

CHECKS = (
    "not_a_server_error",
    "status_code_conformance",
    "content_type_conformance",
    "response_headers_conformance",
    "response_schema_conformance",
)
# Without a real id, the routes of a job would only ever answer 404.
CONFIGURATION = """
[[operations]]
include-path-regex = "[{{]id[}}]"
exclude-method = "DELETE"
parameters = {{ "path.id" = "{job_id}" }}

[[operations]]
include-method = "DELETE"
parameters = {{ "path.id" = "{spare_id}" }}

# Every boundary of the problem's schema takes a third of the run, and POST /v1/jobs gets them all.
[[operations]]
include-path = "/v1/problems/validate"
phases.coverage.enabled = false
"""


def test_no_answer_is_a_server_error_or_undocumented(launcher, client, post_solved, data_dir):
    job_id, spare_id = (post_solved(client).rpartition("/")[2] for _ in range(2))
    url = launcher.start("api", data_dir=data_dir, evaluators=0, log_level="warning").url()
    assert Client(url).get(f"/v1/jobs/{job_id}/problem").json() == wave_of_any_speed()
    configuration = CONFIGURATION.format(job_id=job_id, spare_id=spare_id)
    (launcher.directory / "schemathesis.toml").write_text(configuration)
    result = subprocess.run(
        [
            *(sys.executable, "-m", "schemathesis.cli", "run", f"{url}/openapi.json"),
            *("--checks", ",".join(CHECKS), "--phases", "examples,coverage,fuzzing"),
            *("--max-examples", "25", "--generation-deterministic", "--no-color"),
            "--suppress-health-check=all",
        ],
        cwd=launcher.directory,
        capture_output=True,
        text=True,
        check=False,
    )
    print(result.stdout, result.stderr)
    assert result.returncode == 0
    assert Client(url).job(job_id)["status"] == "succeeded"

"""The queries that `import nsl` shares, put to a job: from a request's bytes to the answer's."""

from app.documents import parse_json, refusal, straightened, to_utf8
from app.queries.context import QueryContext
from app.queries.field import FieldChoice, slice_of, slice_of_every_field
from app.queries.formats.writing import SLICE_FORMATS, as_json
from app.queries.integrate import integrals
from app.queries.network import check_exportable, program_file, saved_time
from app.queries.plot import PlotChoice, picture_of
from app.queries.results import Json
from app.queries.sample import sample_of
from app.queries.schemas import NetworkChoice
from app.queries.stored import JobResults, NotReachedError
from worker.store import results

# The steps of a fine grid may take gigabytes. Beyond this they are sent only when asked for.
DEFAULT_STEP_BYTES = 2**26


def field_file(context: QueryContext, _: bytes, *, job_id: str, wanted: FieldChoice) -> bytes:
    cutting = slice_of if wanted.format == "json" else slice_of_every_field
    cut = cutting(JobResults(context.database, job_id), wanted, context.settings.max_points)
    return SLICE_FORMATS[wanted.format].write(cut)


def plot_file(context: QueryContext, _: bytes, *, job_id: str, wanted: PlotChoice) -> bytes:
    return picture_of(JobResults(context.database, job_id), wanted, context.settings.max_points)


def integrate_job(context: QueryContext, body: bytes, *, job_id: str) -> bytes:
    """The JSON of `IntegralValues`. An empty body asks for the defaults."""
    job, settings = JobResults(context.database, job_id), context.settings
    return as_json(integrals(job, _options(context, body), settings.max_points, settings.problem))


def sample_job(context: QueryContext, body: bytes, *, job_id: str) -> bytes:
    """The JSON of `SampleValues`. An empty body asks for the defaults."""
    job = JobResults(context.database, job_id)
    found = sample_of(job, _options(context, body), context.settings.max_points)
    return as_json(found | {"points": found["points"].tolist()})


def _options(context: QueryContext, body: bytes) -> Json:
    document = parse_json(straightened(to_utf8(body or b"{}")), context.settings.max_json_depth)
    if not isinstance(document, dict):
        raise refusal("", 'Send an object, such as {"time": 0.5}.')
    return document


def network_file(context: QueryContext, _: bytes, *, job_id: str, wanted: NetworkChoice) -> bytes:
    """Without a time, safetensors holds every saved time and a program holds the default."""
    job = JobResults(context.database, job_id)
    check_exportable(job.problem, wanted.format)
    whole = wanted.format == "safetensors" and wanted.time is None
    if wanted.steps and not whole:
        raise refusal("/query/steps", "Only safetensors of every time has steps. Remove this.")
    saved = results.anchors(context.database, job_id, saved_only=True)
    time = job.problem.default_time if wanted.time is None else wanted.time
    if (time := saved_time(time, {*job.problem.saved_times, *saved})) not in saved:
        raise NotReachedError(f"The times saved so far are {', '.join(map(repr, saved))}.")
    if wanted.format != "safetensors":
        return program_file(job, time, wanted.format)
    between = wanted.steps
    if between is None:
        between = whole and results.anchor_bytes(context.database, job_id) <= DEFAULT_STEP_BYTES
    return job.archive(None if whole else time, between=between).content()

"""The Vlasov-Poisson system (section 4.6 of the paper), whose flow comes from its solution.

It is the neural semi-Lagrangian method with a propagator that also advances the electric field.
One fit spans several steps of that field.
"""

from dataclasses import replace
from functools import reduce

from solver.methods.kinetic.controller import KineticController
from solver.methods.kinetic.estimator import VlasovEstimator
from solver.methods.kinetic.kicks import KickFit, Kicks
from solver.methods.kinetic.propagator import PreviousField, TracedField
from solver.methods.kinetic.reference import ReferenceField
from solver.methods.kinetic.report import KineticReport
from solver.methods.loop import Method
from solver.methods.semi_lagrangian.heads import HeadFit
from solver.methods.semi_lagrangian.propagator import Carried
from solver.methods.start import Start
from solver.plasma.evolution import ProbeParticles
from solver.plasma.flow import KineticTransport
from solver.plasma.history import FieldHistory
from solver.solution.attachments import AHEAD, Attachments

# Particles on which u is compared under two fields.
PROBES = 4096


def vlasov_poisson(start: Start) -> Method[Carried]:
    """Find the reference field, unless an earlier attempt has, and assemble the method."""
    transport, scale, sampler, budget = start.transport, start.scale, start.sampler, start.budget
    assert isinstance(transport, KineticTransport)
    sample = sampler.adaptive.draw(PROBES, sampler.importance(transport.initial), sampler.rng)
    probes = ProbeParticles(sample, transport.initial)
    files = [Attachments(step.network, transport.box) for step in start.stored if step.network]
    fields = [file.evolution(AHEAD) for file in files]
    start.past.entries = [
        entry._replace(state=replace(entry.state, field=field))
        for entry, field in zip(start.past, fields, strict=True)
    ]
    if files:
        reference = ReferenceField.attached(files[0])
    else:
        reference = ReferenceField.of(sampler, budget, probes)
    transport.flow.history = reference.followed.history
    controller = KineticController(transport.problem, budget, scale, reference)
    bounds = (max(start.bounds[0], 0.0), start.bounds[1])
    approximator = HeadFit(scale, bounds, periodic=True)
    if not controller.plain:
        approximator = KickFit(
            scale, bounds, Kicks(sampler, scale, transport.flow), controller.kept
        )
    propagator: TracedField | PreviousField
    if transport.problem.settings.targets != "previous":
        propagator = TracedField(transport, scale, controller.times, reference, probes)
    else:
        propagator = PreviousField(
            transport, scale, controller.times, reference, budget, sampler.rng
        )
        if fields:
            transport.flow.history = reduce(FieldHistory.then, (each.history for each in fields))
    estimator = VlasovEstimator(transport, scale, budget, reference, probes)
    settings = {"fits": len(controller.times), "lattice": propagator.lattice}
    report = KineticReport(sampler, budget, start.stored, estimator, settings)
    return Method(propagator, approximator, sampler, controller, estimator, report)

"""Phantoms and an event-by-event Monte Carlo."""

from multitof.simulation.brain import brain_phantom
from multitof.simulation.image_quality import iq_phantom
from multitof.simulation.nema import nema_phantom
from multitof.simulation.phantom import Phantom
from multitof.simulation.simulate import simulate

__all__ = ["Phantom", "brain_phantom", "iq_phantom", "nema_phantom", "simulate"]

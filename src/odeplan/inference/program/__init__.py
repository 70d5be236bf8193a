"""Any PyTensor graph, evaluated at many points at once."""

from odeplan.inference.program.interpreter import Program as Program

from jaspal import prox
from jaspal._method.drivers import Interrupted
from jaspal._method.options import Options
from jaspal._method.solution import History, Solution
from jaspal._method.status import Status
from jaspal._problem.quadratic import Quadratic
from jaspal._solve import solve

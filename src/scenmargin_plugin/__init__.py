from .toolkit.robust_plan import make_robust
from .toolkit.scenarios import *
from .toolkit.problem import objective_function

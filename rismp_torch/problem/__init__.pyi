# Pickles name these classes by this package.
from .estimate import Estimate as Estimate, Status as Status
from .problem import Problem as Problem, Units as Units
from .solution import Solution as Solution

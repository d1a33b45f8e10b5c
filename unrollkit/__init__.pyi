from .errors import UnrollkitError as UnrollkitError
from .io.scan import Scan as Scan
from .io.scans import read_scan as read_scan
from .io.volumes import read_volume as read_volume
from .models.model import Model as Model
from .models.model import load as load
from .models.module import Unrolled as Unrolled
from .models.partition import partition as partition
from .models.reconstruct import Reconstruction as Reconstruction
from .models.reconstruct import reconstruct as reconstruct
from .operators.approximation.fit import fit_normal as fit_normal
from .operators.approximation.normal import NormalApproximation as NormalApproximation
from .operators.box import Box as Box
from .operators.cone_beam.geometry import ConeBeamGeometry as ConeBeamGeometry
from .operators.cone_beam.physics import ConeBeam as ConeBeam
from .operators.mri.cartesian import CartesianMRI as CartesianMRI
from .operators.mri.noncartesian import NonCartesianMRI as NonCartesianMRI
from .operators.restrict import restrict as restrict
from .study.api import run_study as run_study
from .study.evaluate import evaluate as evaluate
from .study.report.build import report as report
from .training.run import Run as Run
from .training.run import train as train

__version__: str

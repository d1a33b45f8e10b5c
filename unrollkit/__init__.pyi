from .core.approximation.fit import fit_normal as fit_normal
from .core.approximation.normal import NormalApproximation as NormalApproximation
from .errors import UnrollkitError as UnrollkitError
from .io.scan import Scan as Scan
from .io.scans import read_scan as read_scan
from .io.volumes import read_volume as read_volume
from .operators.box import Box as Box
from .operators.cone_beam.geometry import ConeBeamGeometry as ConeBeamGeometry
from .operators.cone_beam.physics import ConeBeam as ConeBeam
from .operators.mri.cartesian import CartesianMRI as CartesianMRI
from .operators.mri.noncartesian import NonCartesianMRI as NonCartesianMRI
from .operators.restrict import restrict as restrict
from .reconstruct.choice import Reconstruction as Reconstruction
from .reconstruct.choice import reconstruct as reconstruct
from .reconstruct.model import Model as Model
from .reconstruct.model import load as load
from .reconstruct.module import Unrolled as Unrolled
from .reconstruct.own import save as save
from .reconstruct.partition import partition as partition
from .study.api import run_study as run_study
from .study.evaluate import evaluate as evaluate
from .study.report.build import report as report
from .training.run import Run as Run
from .training.run import train as train

__version__: str

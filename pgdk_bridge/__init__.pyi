# The public names. `__init__.py` imports each from here when it is first used.
from .core.errors import InputError as InputError
from .core.errors import InputWarning as InputWarning
from .core.frames import Frames as Frames
from .core.grid import Grid as Grid
from .io.image import DynamicImage as DynamicImage
from .kernels.agreement import Agreement as Agreement
from .kernels.deep import deep_kernel as deep_kernel
from .kernels.gaussian import gaussian_kernel as gaussian_kernel
from .kernels.itepgd import itepgd_kernel as itepgd_kernel
from .kernels.kernel import Kernel as Kernel
from .kernels.pgd import pgd_kernel as pgd_kernel
from .kinetics.aath import fit_aath as fit_aath
from .kinetics.logan import fit_logan as fit_logan
from .kinetics.mrtm2 import fit_mrtm2 as fit_mrtm2
from .kinetics.patlak import fit_patlak as fit_patlak
from .kinetics.srtm2 import fit_srtm2 as fit_srtm2
from .operators.base import Operator as Operator
from .operators.blur import GaussianBlur as GaussianBlur
from .operators.dot_test import adjoint_error as adjoint_error
from .operators.lines import LineProjector as LineProjector
from .operators.providers.interface import TimeOfFlight as TimeOfFlight
from .operators.wrap import as_operator as as_operator
from .readers.loading import load as load
from .scans.list_mode import ListModeScan as ListModeScan
from .scans.sinogram import SinogramScan as SinogramScan
from .simulate.metrics import mean_squared_error as mean_squared_error
from .simulate.metrics import squared_bias as squared_bias
from .simulate.metrics import variance as variance
from .workflow.denoise import denoise as denoise
from .workflow.denoised import Denoised as Denoised
from .workflow.postfilter import check_agreement as check_agreement
from .workflow.postfilter import postfilter as postfilter
from .workflow.reconstruct import reconstruct as reconstruct
from .workflow.result import Result as Result

__version__: str

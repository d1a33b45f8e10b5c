import torch
from deepinv.physics import LinearPhysics


def blur(shape: tuple[int, int, int], sigma: float = 1.0) -> LinearPhysics:
    """A circular Gaussian blur, which is its own adjoint."""
    z, y, x = torch.meshgrid(*map(torch.fft.fftfreq, shape), indexing="ij")
    response = torch.exp(-2 * (torch.pi * sigma) ** 2 * (z**2 + y**2 + x**2))

    def apply(volume: torch.Tensor, **_: object) -> torch.Tensor:
        spectrum = torch.fft.fftn(volume, s=shape) * response.to(volume.device)
        return torch.fft.ifftn(spectrum, s=shape).real

    return LinearPhysics(A=apply, A_adjoint=apply)

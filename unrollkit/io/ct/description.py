"""The YAML file that describes a user's own CT scan."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, field_validator, model_validator

from unrollkit.io.layout import STRICT, Repairs, plain_word

YAML_SUFFIXES = (".yaml", ".yml")

Number = Annotated[float, BeforeValidator(plain_word), Field(gt=-1e12, lt=1e12)]
Positive = Annotated[Number, Field(gt=1e-9)]
Count = Annotated[int, BeforeValidator(plain_word), Field(gt=0)]
Patterns = str | Annotated[list[str], Field(min_length=1)]
Row = Annotated[list[Number], Field(min_length=12, max_length=12)]


class AngleSteps(BaseModel):
    model_config = STRICT

    start: Number = 0.0
    step: Number


class Description(BaseModel):
    """The keys of a scan file. See `validated` for their descriptions."""

    model_config = STRICT

    format_version: Literal[1] = 1
    projections: str = Field(description="a pattern such as 'views/*.tif', or a scanner's file")
    values: Literal["intensities", "line_integrals"] | None = None
    beam: Literal["cone", "parallel"] = "cone"
    source_to_axis: Positive | None = Field(None, description="a positive number of mm, as 308.7")
    source_to_detector: Positive | None = Field(None, description="a positive number of mm")
    pixel_size: Positive | None = Field(None, description="a positive number of mm, as 0.37")
    angles: AngleSteps | list[Number] | str | None = Field(
        None, description="{start: 0, step: 1.5}, a list or the name of a text file, in degrees"
    )
    vectors: str | list[Row] | None = Field(
        None, description="the name of a text file, or a list, with 12 numbers a view"
    )
    rotation_axis: Literal["vertical", "horizontal"] = "vertical"
    axis_offset: Number | Literal["auto"] = Field(0.0, description="a number of pixels, or auto")
    axis_tilt: Number = Field(0.0, gt=-45, lt=45, description="degrees, between -45 and 45")
    flats: Patterns | None = Field(None, description="a pattern or a list of files")
    darks: Patterns | None = Field(None, description="a pattern or a list of files")
    air: Positive | Literal["auto"] | None = Field(None, description="a positive level, or auto")
    bin: Count = Field(1, description="a whole number from 1")
    volume_shape: tuple[Count, Count, Count] | None = Field(None, description="[nz, ny, nx]")
    voxel_size: Positive | None = Field(None, description="a positive number of mm, as 0.25")
    target: Literal["auto", "fdk"] = "auto"
    repairs: Repairs = Field(True, description="true, false, proven or all")

    _any_case = field_validator(
        "rotation_axis", "axis_offset", "air", "values", "beam", "target", mode="before"
    )(plain_word)

    @field_validator("volume_shape", mode="before")
    @classmethod
    def _like_a_patch(cls, value: Any) -> Any:
        return re.split(r"\s*[xX×]\s*", value) if isinstance(value, str) else value

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.angles is None) == (self.vectors is None):
            raise ValueError("give either angles or vectors")
        if self.values == "line_integrals":
            if (self.flats, self.darks, self.air) != (None, None, None):
                raise ValueError("remove air, flats and darks; line integrals need none")
        elif (self.flats is None) == (self.air is None):
            raise ValueError(
                "give either flats or air (a level, or auto), or values: line_integrals"
            )
        if self.vectors is not None and (self.axis_offset or self.axis_tilt):
            raise ValueError("remove axis_offset and axis_tilt; vectors already place the detector")
        if self.axis_offset == "auto" and "axis_tilt" in self.model_fields_set:
            raise ValueError("axis_offset: auto finds the tilt too; remove axis_tilt")
        if self.beam == "parallel":
            if self.vectors is not None or self.source_to_axis or self.source_to_detector:
                raise ValueError("a parallel beam takes angles, and no source distances")
        elif self.angles is not None:
            for key in ("source_to_axis", "source_to_detector", "pixel_size"):
                if getattr(self, key) is None:
                    raise ValueError(f"{key} is missing; angles need it, in mm")
        if isinstance(self.angles, AngleSteps) and self.angles.step == 0:
            raise ValueError("the step of angles must not be 0")
        near, far = self.source_to_axis, self.source_to_detector
        if near and far and far < near:
            raise ValueError(
                f"source_to_detector ({far:g}) is less than source_to_axis ({near:g}); "
                "measure both from the source"
            )
        return self

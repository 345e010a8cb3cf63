"""How a run reads its data. The server decides that once, and tells the devices."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

MAX_NAMES = 10_000
"""The longest list of class names, columns or categories that fits in a message's header."""

InputType = Literal[
    "bool", "uint8", "int32", "int64", "float16", "float32", "float64", "complex64", "complex128"
]


class Column(BaseModel):
    model_config = ConfigDict(frozen=True)

    name: str
    categories: list[str] | None = None
    """A column of text is one-hot encoded, with one input for each of these categories."""


class DataFormat(BaseModel):
    """The defaults are what the first release did with every data set."""

    model_config = ConfigDict(frozen=True)

    images: bool = True
    """Whether uint8 is divided by 255, and a channel axis is added or moved to the front."""
    pixels: bool = False
    """Whether whole numbers up to 255 count as uint8, whatever their type."""
    dtype: InputType = "float32"
    """The type in which the model gets its inputs."""
    paired: bool = False
    """Whether complex inputs become two channels, the real and the imaginary part."""
    row_major: bool = False
    """Whether an added channel axis has the usual stride, which a model with `view` needs.

    Otherwise PyTorch takes the batch for channels-last, and computes convolutions in that layout.
    """
    columns: list[Column] | None = None
    fresh: bool = False
    """Whether a data set that draws random numbers is asked again for each batch."""
    collated: bool = False
    """Whether the inputs come from dict rows or a collate function. `dtype` is that of floats."""
    preview_digests: dict[str, str] | None = None
    """For `train` and `test`, if they are fetched batch by batch: a digest of some of their rows.

    With None, all samples are read into memory, as earlier releases did.
    """

    regression: bool = False
    classes: Annotated[int, Field(ge=0)] = 0
    """The number of classes. For a regression, the number of values in a target."""
    labels: list[str] | list[int] | None = None
    """The label of each class, in rising order. None if the labels are the class numbers."""
    class_names: list[str] | None = None
    """The name of each class number. A data set with `class_to_idx` is renumbered to match."""
    one_hot: bool = False
    """Whether the data gives each target as a one-hot row."""
    ignored: int | None = None
    """The label of unlabelled samples or positions. They count in no loss or accuracy."""
    loss_shape: list[Annotated[int, Field(ge=0)]] | None = None
    """The shape of one target as `train.loss` gets it. With `one_hot`, [classes] is a one-hot row.

    With None, class numbers have no axis of length 1, and a regression's target has at least one.
    """
    loss_floats: bool = False
    """Whether `train.loss` gets class numbers as floats, and not as int64."""

    float32: bool = True
    """Whether the model's float64 tensors, if it has any, are made float32."""
    halves: bool = False
    """Whether a 64-bit integer in a buffer travels as two values, since a float64 has 53 bits."""
    kernels: bool = False
    """Whether our devices train the user's model with our kernels. A resumed run keeps this."""

    @property
    def names(self) -> list[str] | list[int] | None:
        """What to call the classes, for the user."""
        return self.labels or (None if self.regression else self.class_names)

    @property
    def needs_learning_2(self) -> bool:
        """Whether a device of the first release would read the data differently."""
        harmless = {"regression", "classes", "columns", "class_names", "preview_digests", "kernels"}
        differs = self.model_dump(exclude=harmless) != DataFormat().model_dump(exclude=harmless)
        return differs or any(column.categories for column in self.columns or ())


FIRST_RELEASE = DataFormat()
"""The format of a run that stored none. Its task and classes are found from the data."""

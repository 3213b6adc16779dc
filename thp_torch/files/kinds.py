"""What a file is, told by its first bytes and not by its name."""

import re
import struct
from pathlib import Path

NPY = "a .npy file"
ZIP = "a .npz or .pt file"
HDF5 = "an HDF5 or MATLAB v7.3 file"
MATLAB = "a MATLAB file"
PICKLE = "a pickle"
SAFETENSORS = "a safetensors file, such as a checkpoint"
TEXTS = ("CSV text", "plain text, as from save -ascii")
SIGNATURES = {
    rb".{3}\x00{5}\{": SAFETENSORS,
    rb"\x93NUMPY": NPY,
    rb"PK": ZIP,
    rb"\x89HDF|MATLAB 7\.3": HDF5,
    rb"MATLAB|.{126}(IM|MI)": MATLAB,
    rb"\x80": PICKLE,
    rb"Octave-1-": "in Octave's binary format (save -binary)",
    rb"\x1f\x8b": "compressed with gzip, as by Octave's save -zip",
    rb"# (Created by Octave|name: )": "in Octave's text format, which is what its plain `save` writes",
    rb"\s*<(!DOCTYPE|html|!doctype)": "a web page, saved in place of the data",
}


def kind_of(path: Path) -> str | None:
    """Words that follow "the file is", or None if nothing is known."""
    with path.open("rb") as file:
        head = file.read(512)
    for signature, kind in SIGNATURES.items():
        if re.match(signature, head, re.S):
            return kind
    if _is_matlab_4(head):
        return "in MATLAB's v4 format (save -v4)"
    is_utf16 = re.match(rb"\xff\xfe|\xfe\xff|([ -~]\x00){3}|(\x00[ -~]){3}", head)
    if is_utf16 or not re.search(rb"[\x00-\x08\x0e-\x19\x1b-\x1f]", head):
        return TEXTS[0] if re.search(rb"[,;]", head) else TEXTS[1]
    return None


def _is_matlab_4(head: bytes) -> bool:
    """Its header is five integers: a type code, rows, columns, whether it is complex, and the name's length."""
    headers = [struct.unpack(f"{order}5i", head[:20]) for order in "<>"] if len(head) >= 20 else []
    return any(
        0 <= code < 1053 and imaginary in (0, 1) and 1 < length <= 64 for code, _, _, imaginary, length in headers
    )

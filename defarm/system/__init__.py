"""All that differs between operating systems. Nothing outside this package names a system."""

import os
import sys

# With DEFARM_AS_MACOS=1, Linux takes the paths of macOS, so that they can be tested there.
IS_WINDOWS = sys.platform == "win32"
IS_LINUX = sys.platform == "linux" and not os.environ.get("DEFARM_AS_MACOS")

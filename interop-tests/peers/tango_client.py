"""Uses a TangoTest device through PyTango, and prints what it sees. Takes the device's URL."""

import sys

import numpy
import tango

device = tango.DeviceProxy(sys.argv[1])
device.set_timeout_millis(30_000)
print("state", device.state())
print("command", device.command_inout("DevString", "hello"), device.DevDouble(2.5))
print("array", list(device.DevVarLongArray([1, -2, 3])))

device.write_attribute("long_scalar_w", 4711)
print("write", device.read_attribute("long_scalar_w").value)

image = numpy.arange(251 * 251, dtype=numpy.float64).reshape(251, 251)
device.write_attribute("double_image", image)
print("image", numpy.array_equal(device.read_attribute("double_image").w_value, image))
print("large image", device.read_attribute("ushort_image_ro").value.shape)

try:
    device.command_inout("NoSuchCommand")
except tango.DevFailed as error:
    print("error", error.args[0].reason)

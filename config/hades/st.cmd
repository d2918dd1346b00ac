# A crate behind a HadCon CAN gateway, driven through StreamDevice as in an EPICS IOC.
# HADCON_DEVICE names the serial line, such as /dev/ttyS1. To try it without a gateway, in this folder:
#
#     asynd sim can --link /tmp/hadcon &
#     asynd run st.cmd

epicsEnvSet("STREAM_PROTOCOL_PATH", "protocols")

drvAsynSerialPortConfigure("HadConCAN", "${HADCON_DEVICE=/tmp/hadcon}", 0, 0, 0)
asynSetOption("HadConCAN", 0, "baud", "38400")
asynSetOption("HadConCAN", 0, "bits", "8")
asynSetOption("HadConCAN", 0, "parity", "none")
asynSetOption("HadConCAN", 0, "stop", "1")
asynSetOption("HadConCAN", 0, "clocal", "Y")
asynSetOption("HadConCAN", 0, "crtscts", "N")

dbLoadRecords("db/HadConCAN.db")

iocInit

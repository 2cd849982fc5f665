"""Writing a calibrator's map as a graph of standard ONNX operators. onnx is imported only to build one."""

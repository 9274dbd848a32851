// The fused CPU kernels, as XLA custom calls. library.py compiles this file on first use.
//
// A backward kernel takes the forward kernel's operands and then the gradient of its result;
// attention's then takes the forward kernel's results too. It returns the gradients of the
// leading operands.

#include "attention_backward.h"
#include "attention_forward.h"
#include "dense.h"
#include "layer_norm.h"

EXPORT_KERNEL(attention_forward)
EXPORT_KERNEL(attention_backward)
EXPORT_KERNEL(linear_forward)
EXPORT_KERNEL(linear_backward)
EXPORT_KERNEL(mlp_forward)
EXPORT_KERNEL(mlp_backward)
EXPORT_KERNEL(layer_norm_forward)
EXPORT_KERNEL(layer_norm_backward)

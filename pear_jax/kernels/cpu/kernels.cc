// The fused CPU kernels, as XLA custom calls. library.py compiles this file on first use.
//
// A backward kernel takes the forward kernel's operands and then the gradient of its result;
// attention's then takes both of the forward kernel's results, and the gated MLP's the second.
// It returns the gradients of the leading operands.

#include "attention_backward.h"
#include "attention_forward.h"
#include "block_sparse.h"
#include "circulant.h"
#include "complex_linear.h"
#include "dense.h"
#include "depthwise.h"
#include "gated_mlp.h"
#include "layer_norm.h"
#include "newton_schulz.h"
#include "swap_axes.h"

EXPORT_KERNEL(attention_forward)
EXPORT_KERNEL(attention_backward)
EXPORT_KERNEL(linear_forward)
EXPORT_KERNEL(linear_backward)
EXPORT_KERNEL(mlp_forward)
EXPORT_KERNEL(mlp_backward)
EXPORT_KERNEL(layer_norm_forward)
EXPORT_KERNEL(layer_norm_backward)
EXPORT_KERNEL(gated_mlp_forward)
EXPORT_KERNEL(gated_mlp_backward)
EXPORT_KERNEL(depthwise_forward)
EXPORT_KERNEL(depthwise_backward)
EXPORT_KERNEL(complex_linear_forward)
EXPORT_KERNEL(complex_linear_backward)
EXPORT_KERNEL(block_sparse_product)
EXPORT_KERNEL(convolve_rings)
EXPORT_KERNEL(orthogonalise)
EXPORT_KERNEL(swap_axes)

// SPDX-License-Identifier: GPL-2.0

#version 450

layout(binding = 0) buffer Result {
	uint word;
};

// PanVK leaves out the dispatches of a shader that has no effect.
void main()
{
	word = 1;
}

// SPDX-License-Identifier: GPL-2.0

#version 450

layout(binding = 0) buffer Result {
	uint word;
};

// The words of gpu_stream::Deed::uniforms.
layout(push_constant) uniform Constants {
	float depth;
	uint unused;
	uint mark;
	uint deed;
};

void main()
{
	uint state = mark;

	// The state is always odd, and the deed is even.
	do
		state = (state * 5) | 1;
	while (state != deed);
	word = state;
}

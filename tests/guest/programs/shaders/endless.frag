// SPDX-License-Identifier: GPL-2.0

#version 450

layout(location = 0) out vec4 colour;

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
	colour = unpackUnorm4x8(state);
}

// SPDX-License-Identifier: GPL-2.0

#version 450

layout(location = 0) in vec2 corner;
layout(location = 1) in vec2 place;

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
	gl_Position = vec4(corner + place, depth, state);
}

// SPDX-License-Identifier: GPL-2.0

#version 450

layout(binding = 0) buffer Storage {
	uint words[];
};

// The words of gpu_stream::Deed::uniforms.
layout(push_constant) uniform Constants {
	float depth;
	uint unused;
	uint mark;
	uint deed;
};

const uint WRITE = 0xd7;

void main()
{
	uint index = deed & 0xffffff;

	// A read that has no effect would be left out.
	if (deed >> 24 == WRITE || words[index] == mark)
		words[index] = deed;
}
